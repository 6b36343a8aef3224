//! Holds back `WorldOpened` until the world is whole.
//!
//! A server that joins cannot tell a running cluster from the records of one that has crashed. So it
//! waits until each server that it found there has shown a sign of life, or has been taken over.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::sharding::ServerId;
use bevy_ambit_store::cluster_support::ShardStore;

use crate::{membership::Membership, storage::requests::Snapshot, this_server::ThisServer};

/// Exists until the game has been told that the world is open.
#[derive(Resource)]
pub(crate) struct StartupBarrier {
    /// The servers that are waited for, each with the checkpoint that its lease had when this one joined.
    awaited: BTreeMap<ServerId, u64>,
    /// Whether this server has found that no world was stored.
    pub is_new_world: bool,
}

impl StartupBarrier {
    pub fn new(me: ServerId, found: &Snapshot) -> Self {
        let checkpoint = |server| found.leases.get(server).map_or(0, |lease| lease.checkpoint);
        let others = found.map.members.keys().filter(|server| **server != me);
        let awaited = others.map(|server| (*server, checkpoint(server))).collect();
        Self { awaited, is_new_world: false }
    }

    pub fn mark_alive(&mut self, server: ServerId) {
        self.awaited.remove(&server);
    }
}

pub(crate) fn open_world_if_ready(world: &mut World) {
    let Some(barrier) = world.get_resource::<StartupBarrier>() else { return };
    let membership = world.resource::<Membership>();
    let mut awaited = barrier.awaited.clone();
    awaited.retain(|&server, first_seen| {
        let has_renewed =
            membership.lease(server).is_some_and(|lease| lease.checkpoint != *first_seen);
        let is_alive = membership.map.is_running(server) && has_renewed;
        !is_alive && !membership.is_takeover_over(server)
    });
    if awaited.is_empty() {
        let is_new = barrier.is_new_world;
        world.remove_resource::<StartupBarrier>();
        debug!(server = %world.resource::<ThisServer>().id, is_new, "the world is open");
        ShardStore::announce_opened(world, is_new);
    } else {
        world.resource_mut::<StartupBarrier>().awaited = awaited;
        world.resource_mut::<Membership>().wants_refresh = true;
    }
}
