//! Whether a replica is shown, while a timeline and the rounds disagree on that.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{NetId, Write};
use bevy::{ecs::entity_disabling::Disabled, prelude::*};

use crate::{
    replication::client::apply::{find_replica, write_replicas},
    shared::registry::kinds::EXISTS,
};

#[derive(Resource, Default)]
pub(super) struct Lifetimes {
    /// The predicted spawns that no snapshot has had yet, each with the number of the input of its tick.
    pub unconfirmed: BTreeMap<NetId, u64>,
    /// The replicas that are disabled since a snapshot has told of their despawns, each with the real time of that.
    pub hidden: BTreeMap<NetId, Duration>,
}

pub(super) fn is_alive(world: &World, entity: Entity) -> bool {
    world.get::<Disabled>(entity).is_none()
}

/// Enables or disables a replica with its children, as an action's predicted spawn or despawn does.
pub(super) fn set_alive(world: &mut World, id: NetId, alive: bool) {
    if find_replica(world, id).is_some_and(|entity| is_alive(world, entity) != alive) {
        write_replicas(world, &[Write { key: (id, EXISTS), value: alive.then(Vec::new) }]);
    }
}
