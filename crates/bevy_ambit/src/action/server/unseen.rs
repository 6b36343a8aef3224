//! Gives an action the current motion of masters that no viewer could see.

use ambit_core::ordering::Keys;
use bevy::prelude::*;

use crate::{
    motion::{pose::Pose, segment::Motion},
    replication::{
        components::MasterTable,
        server::sleep::{Asleep, Unseen},
    },
    shared::{ids::NetIds, registry::Registry},
};

/// Wakes the unseen masters whose motion or pose an action may use.
pub(super) fn wake_movers(world: &mut World, keys: &Keys) {
    if !world.resource::<MasterTable>().any_unseen() {
        return;
    }
    let registry = world.resource::<Registry>();
    let kinds = [registry.kind_of::<Motion>(), registry.kind_of::<Pose>()];
    for &(id, kind) in keys.reads.iter().chain(&keys.writes) {
        if kinds.contains(&Some(kind))
            && let Some(entity) = world.resource::<NetIds>().find(id)
            && world.get::<Unseen>(entity).is_some()
        {
            world.entity_mut(entity).remove::<Asleep>();
        }
    }
}
