//! Puts decoded values on an entity as one bundle would, whatever the order in which their types
//! were registered.

use ambit_core::Kind;
use bevy::{ecs::component::ComponentMutability, platform::collections::HashMap, prelude::*};

use super::batch::ComponentBatch;
use crate::{
    connection::client::session::ClientSession,
    replication::{
        components::{Controlled, ControlledBy},
        zones::{ConsistencyZones, Pivot},
    },
    shared::registry::{
        Registry,
        component::{Boxed, unboxed},
        kinds::{CONTROL, PARENT, PIVOT},
    },
};

/// What needs a replicated component's Rust type.
#[derive(Clone, Copy)]
struct Inserter {
    stage: fn(&mut ComponentBatch, Boxed),
    replace: fn(&mut World, Entity, Kind, Boxed),
}

#[derive(Resource, Default)]
pub(crate) struct Inserters {
    by_kind: HashMap<Kind, Inserter>,
    /// Each adds to a batch what follows from the values in it, so that `Add` observers see that too.
    pub derivers: Vec<fn(&mut ComponentBatch, EntityRef, &World)>,
}

pub(crate) fn register_inserter<T: Component>(app: &mut App, kind: Kind) {
    let inserter = Inserter {
        stage: |batch, value| batch.add(unboxed::<T>(value)),
        replace: replace_in_place::<T>,
    };
    app.world_mut().resource_mut::<Inserters>().by_kind.insert(kind, inserter);
}

/// Writes values to an entity, or removes those that are `None`. The components that it lacks are
/// added last and together, so that an `Add` observer of any of them sees every value.
pub(crate) fn write_together(
    world: &mut World,
    entity: Entity,
    values: impl IntoIterator<Item = (Kind, Option<Boxed>)>,
) {
    let registry = world.resource::<Registry>().clone();
    let (mut batch, mut removals) = (ComponentBatch::default(), Vec::new());
    for (kind, mut value) in values {
        let component = registry.component(kind);
        let Some(value) = value.take_if(|value| component.fits(world, entity, value)) else {
            removals.push(component);
            continue;
        };
        let inserter = world.resource::<Inserters>().by_kind.get(&kind).copied();
        match (inserter, component.is_on(world, entity)) {
            (Some(inserter), true) => (inserter.replace)(world, entity, kind, value),
            (Some(inserter), false) => (inserter.stage)(&mut batch, value),
            (None, true) => component.write(world, entity, Some(value)),
            (None, false) => {
                if let Err(value) = stage_built_in(world, entity, kind, value, &mut batch) {
                    component.write(world, entity, Some(value));
                }
            }
        }
    }
    for component in removals {
        component.write(world, entity, None);
    }
    if !batch.is_empty()
        && let Ok(target) = world.get_entity(entity)
    {
        for derive in &world.resource::<Inserters>().derivers {
            derive(&mut batch, target, world);
        }
    }
    batch.insert_into(world, entity);
}

/// Gives the value back if it must be written by itself.
fn stage_built_in(
    world: &World,
    entity: Entity,
    kind: Kind,
    value: Boxed,
    batch: &mut ComponentBatch,
) -> Result<(), Boxed> {
    let client = world.get_resource::<ClientSession>().and_then(|session| session.local_client);
    match (kind, client) {
        (CONTROL, Some(client)) => {
            batch.add(ControlledBy(client));
            batch.add(Controlled);
        }
        (PIVOT, Some(client)) => {
            batch.add(Pivot::of(client));
            batch.add(unboxed::<ConsistencyZones>(value));
        }
        // With children it could close a cycle, which the registry's own write guards against.
        (PARENT, _) if world.get::<Children>(entity).is_none() => {
            batch.add(unboxed::<ChildOf>(value));
        }
        _ => return Err(value),
    }
    Ok(())
}

/// Inserting would bring back a replicated component that `T` requires and that the master has had
/// removed. In that case the value is changed in place, with the same hooks and observers.
fn replace_in_place<T: Component>(world: &mut World, entity: Entity, kind: Kind, value: Boxed) {
    let registry = world.resource::<Registry>();
    let Some(id) = world.component_id::<T>() else { return };
    let Ok(target) = world.get_entity(entity) else { return };
    let components = world.components();
    let is_replicated = |required| {
        let type_id = components.get_info(required).and_then(|info| info.type_id());
        type_id.is_some_and(|type_id| registry.kind_by_id(type_id).is_some())
    };
    let lacks_one = components.get_info(id).is_some_and(|info| {
        let mut required = info.required_components().iter_ids();
        required.any(|required| !target.contains_id(required) && is_replicated(required))
    });
    // Bevy counts such a change as an addition, which can be put right only on a mutable component.
    let ticks = (lacks_one && T::Mutability::MUTABLE).then(|| target.get_change_ticks_by_id(id));
    let Some(ticks) = ticks.flatten() else {
        return registry.clone().component(kind).write(world, entity, Some(value));
    };
    _ = world.modify_component(entity, |old: &mut T| *old = unboxed(value));
    if let Some(mut changed) = world.get_mut_by_id(entity, id) {
        changed.set_last_added(ticks.added);
        changed.set_changed();
    }
}
