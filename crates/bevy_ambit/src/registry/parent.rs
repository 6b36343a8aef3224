//! Replicates `ChildOf`.
//!
//! Reparentings that arrive out of order can make a cycle, which Bevy must never meet. One link of it
//! is out of date, but nothing says which. So one is left out until the cycle is gone.

use std::{collections::BTreeMap, sync::Arc};

use ambit_core::{codec, snapshot::Measure};
use bevy::prelude::*;

use super::component::{ComponentType, insert, remove, unboxed};
use crate::{NetId, OutOfView, Owned, hierarchy::ancestors};

/// The replicas whose links are left out, each with its parent.
#[derive(Resource, Default)]
struct CutLinks(BTreeMap<Entity, Entity>);

pub(super) fn parent() -> ComponentType {
    ComponentType {
        get: |world, entity| {
            let child_of = world.get::<ChildOf>(entity)?;
            let parent = world.get_entity(child_of.parent()).ok()?;
            (parent.contains::<NetId>() || parent.contains::<OutOfView>()).then_some(child_of)
        },
        measure: Arc::new(|_| Measure::Exact),
        insert: |world, entity, child_of| {
            set_parent(world, entity, Some(unboxed::<ChildOf>(child_of).parent()))
        },
        remove: |world, entity| set_parent(world, entity, None),
        ..ComponentType::new(
            |child: &ChildOf| codec::encode(&child.parent()),
            |bytes| codec::decode(bytes).map(ChildOf),
        )
    }
}

fn set_parent(world: &mut World, child: Entity, parent: Option<Entity>) {
    let mut cut = std::mem::take(&mut world.get_resource_or_init::<CutLinks>().0);
    cut.remove(&child);
    match parent {
        Some(parent) => {
            if let Some(below) = child_towards(world, child, parent) {
                remove::<ChildOf>(world, below);
                cut.extend(world.get::<Owned>(below).is_none().then_some((below, child)));
            }
            insert(world, child, ChildOf(parent));
        }
        None => remove::<ChildOf>(world, child),
    }
    for (child, parent) in cut {
        if world.get_entity([child, parent]).is_err() {
            continue;
        }
        if child_towards(world, child, parent).is_some() {
            world.resource_mut::<CutLinks>().0.insert(child, parent);
        } else {
            insert(world, child, ChildOf(parent));
        }
    }
}

/// The child of `top` that is `entity` or has it below.
fn child_towards(world: &World, top: Entity, entity: Entity) -> Option<Entity> {
    let is_child = |member: &Entity| world.get::<ChildOf>(*member) == Some(&ChildOf(top));
    [entity].into_iter().chain(ancestors(world, entity)).find(is_child)
}

/// For a replica that turns out to have no parent.
pub(crate) fn forget_cut_link(world: &mut World, child: Entity) {
    if let Some(mut cut) = world.get_resource_mut::<CutLinks>() {
        cut.0.remove(&child);
    }
}
