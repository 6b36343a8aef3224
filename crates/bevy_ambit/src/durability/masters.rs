//! Masters as a store loads them.

use bevy::prelude::*;

use crate::{
    replication::components::{MasterRow, MasterTable, Replicated},
    shared::{
        ids::{NetId, NetIds, Owned},
        level::Level,
        registry::Registry,
    },
};

/// Spawns a master with the id that it had before a restart. A master that already has that id gets
/// a new one, so call this after [`Journal::open`](super::Journal::open), and before any client has joined.
pub fn respawn(world: &mut World, id: u64) -> Entity {
    let id = ambit_core::NetId(id);
    if let Some(other) = world.resource::<NetIds>().find(id) {
        world.entity_mut(other).remove::<Replicated>().insert(Replicated);
    }
    let row = world.resource_mut::<MasterTable>().insert_as(id);
    world.spawn((MasterRow { row }, Owned, NetId(id), Replicated)).id()
}

/// The level of a replicated component or resource type.
pub fn level_of<T: Component>(world: &World) -> Option<Level> {
    let registry = world.resource::<Registry>();
    Some(registry.component(registry.kind_of::<T>()?).level)
}
