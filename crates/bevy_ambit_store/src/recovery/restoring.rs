//! Puts stored values in the world, so that they stand whatever the game's observers do meanwhile.
//!
//! An `Add` observer that equips a new entity, with starting gold or a first sword, also runs when
//! that entity is loaded. What it did the first time is in the store already.

use bevy::{ecs::change_detection::Tick, prelude::*};
use bevy_ambit::durability::{while_loading, without_spawns};

use crate::{
    entities::Persistent,
    format::{Payload, names},
    registry::{LoadContext, NO_ENTITY, Restore, StoredType, StoredTypes, restoring_order},
};

/// One stored value, decoded, and as it was stored in case it has to be put in again.
pub(crate) struct Value {
    pub id: u64,
    pub restore: Restore,
    pub payload: Payload,
}

/// `values` has a list for each type. `holder` finds the entity for an id, and `before` runs ahead
/// of each type's values, with its index.
pub(crate) fn restore_values(
    world: &mut World,
    mut values: Vec<Vec<Value>>,
    context: &LoadContext,
    holder: impl Fn(u64) -> Option<Entity>,
    mut before: impl FnMut(&mut World, usize, &[Value]),
) {
    let types = world.resource::<StoredTypes>().clone();
    let is_stored = |world: &World, entity| world.get::<Persistent>(entity).is_some();
    without_spawns(world, is_stored, |world| {
        let mut restored = Vec::new();
        for index in restoring_order(world) {
            before(world, index, &values[index]);
            let mut payloads = Vec::new();
            for Value { id, restore, payload } in std::mem::take(&mut values[index]) {
                let Some(entity) = holder(id) else { continue };
                restore(world, entity, context);
                payloads.push((entity, payload));
            }
            restored.push((&types[index], world.increment_change_tick(), payloads));
        }
        for (stored, tick, payloads) in restored {
            for (entity, payload) in payloads {
                if is_overwritten(world, entity, stored, tick)
                    && let Ok(restore) = (stored.decode)(&payload)
                {
                    restore(world, entity, context);
                }
            }
        }
    });
}

/// Takes off again the required components that restoring the others has put back. Each removal is an
/// id and the index of a type.
pub(crate) fn remove_required(world: &mut World, context: &LoadContext, removals: &[(u64, usize)]) {
    while_loading(world, |world| {
        for &(id, index) in removals {
            if let Some(entity) = context.entity(id) {
                (world.resource::<StoredTypes>()[index].remove)(world, entity);
            }
        }
    });
}

fn is_overwritten(world: &World, entity: Entity, stored: &StoredType, since: Tick) -> bool {
    // Ambit changes its own components as they go in.
    if entity == NO_ENTITY || names::is_reserved(&stored.name) {
        return false;
    }
    let changed = || {
        let component = world.components().get_id(stored.sources[0])?;
        world.get_entity(entity).ok()?.get_change_ticks_by_id(component)
    };
    changed().is_some_and(|ticks| ticks.is_changed(since, world.read_change_tick()))
}
