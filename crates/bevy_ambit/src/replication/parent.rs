//! Replicates `ChildOf`.
//!
//! Reparentings that arrive out of order can make a cycle, which Bevy must never meet. One link of it
//! is out of date, but nothing says which. So one is left out until the cycle is gone.

use std::{collections::BTreeMap, sync::Arc};

use ambit_core::{codec, snapshot::Measure};
use bevy::prelude::*;

use crate::shared::{
    hierarchy::ancestors,
    ids::{NetId, OutOfView, Owned},
    registry::component::{ComponentType, insert_if_alive, unboxed},
};

/// The replicas whose links are left out, each with its parent.
#[derive(Resource, Default)]
pub(crate) struct OmittedLinks(pub BTreeMap<Entity, Entity>);

pub(crate) fn parent_type() -> ComponentType {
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
    let mut omitted = std::mem::take(&mut world.get_resource_or_init::<OmittedLinks>().0);
    omitted.remove(&child);
    match parent {
        Some(parent) => {
            if let Some(below) = child_towards(world, child, parent) {
                world.entity_mut(below).remove::<ChildOf>();
                omitted.extend(world.get::<Owned>(below).is_none().then_some((below, child)));
            }
            insert_if_alive(world, child, ChildOf(parent));
        }
        None => {
            if let Ok(mut child) = world.get_entity_mut(child) {
                child.remove::<ChildOf>();
            }
        }
    }
    for (child, parent) in omitted {
        if world.get_entity([child, parent]).is_err() {
            continue;
        }
        if child_towards(world, child, parent).is_some() {
            world.resource_mut::<OmittedLinks>().0.insert(child, parent);
        } else {
            insert_if_alive(world, child, ChildOf(parent));
        }
    }
}

/// The child of `top` that is `entity` or has it below.
fn child_towards(world: &World, top: Entity, entity: Entity) -> Option<Entity> {
    let is_child = |member: &Entity| world.get::<ChildOf>(*member) == Some(&ChildOf(top));
    [entity].into_iter().chain(ancestors(world, entity)).find(is_child)
}
