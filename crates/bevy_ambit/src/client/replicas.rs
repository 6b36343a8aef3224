//! Applies the server's changes to the client's world.

use ambit_core::{
    Write,
    inbox::{Change, Values},
};
use bevy::prelude::*;

use super::ClientSession;
use crate::{Motion, NetId, NetIds, Replica, Replicated, WorldClock, registry::Registry};

pub(super) fn apply_changes(world: &mut World) {
    let updated_at = world.resource::<WorldClock>().now();
    for change in world.resource_mut::<ClientSession>().inbox.take_changes() {
        match change {
            Change::Enter(id, mut values) => {
                let entity = world.spawn(NetId(id)).id();
                // A game's components may require a `Transform`; the true one should be there first.
                let motion = world.resource::<Registry>().kind_of::<Motion>();
                values.sort_by_key(|(kind, _)| Some(*kind) != motion);
                apply_values(world, id, values);
                if let Ok(mut entity) = world.get_entity_mut(entity) {
                    entity.insert((Replicated, Replica { updated_at }));
                }
            }
            Change::Update(id, values) => {
                let Some(entity) = replica(world, id) else { continue };
                world.entity_mut(entity).insert(Replica { updated_at });
                apply_values(world, id, values);
            }
            Change::Leave(id) => {
                world.resource_mut::<ClientSession>().queue.forget(id);
                if let Some(entity) = replica(world, id) {
                    world.despawn(entity);
                }
            }
        }
    }
}

fn apply_values(world: &mut World, id: ambit_core::NetId, values: Values) {
    for (kind, value) in values {
        let queue = &mut world.resource_mut::<ClientSession>().queue;
        if let Some(shown) = queue.handle_write(Write { key: (id, kind), value }) {
            write(world, &shown);
        }
    }
}

/// The replica with this id, unless the game has despawned it.
fn replica(world: &World, id: ambit_core::NetId) -> Option<Entity> {
    world.resource::<NetIds>().0.get(&id).copied()
}

/// Puts a value into the client's world.
pub(crate) fn write(world: &mut World, write: &Write) {
    let (id, kind) = write.key;
    if let Some(entity) = replica(world, id) {
        let registry = world.resource::<Registry>().clone();
        registry.component(kind).write_bytes(world, entity, write.value.as_deref());
    }
}
