//! Tells the game that the world is open, once it is.
//!
//! A server that joins cannot tell a running cluster from the records of one that has crashed. So it
//! waits until each server that it found there has shown a sign of life, or has been taken over.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::border::ServerId;
use bevy_ambit_store::cluster_support::ShardStore;

use crate::{ledger::News, node::Node};

pub(crate) struct Opening {
    /// Each with the cut that its lease had then.
    awaited: BTreeMap<ServerId, u64>,
    /// Whether this server has found that no world was stored.
    pub is_new: bool,
}

impl Opening {
    pub fn new(me: ServerId, found: &News) -> Self {
        let cut = |server| found.leases.get(server).map_or(0, |lease| lease.cut);
        let others = found.map.members.keys().filter(|server| **server != me);
        Self { awaited: others.map(|server| (*server, cut(server))).collect(), is_new: false }
    }

    pub fn note_alive(&mut self, server: ServerId) {
        self.awaited.remove(&server);
    }
}

pub(crate) fn advance(world: &mut World, node: &mut Node) {
    let members = &node.members;
    let Some(opening) = &mut node.opening else { return };
    opening.awaited.retain(|server, cut| {
        let lease = members.leases.get(server).map(|(lease, _)| lease);
        let is_alive = members.map.is_running(*server) && lease.is_some_and(|it| it.cut != *cut);
        !is_alive && !members.is_taken_over(*server)
    });
    if let Some(opening) = node.opening.take_if(|opening| opening.awaited.is_empty()) {
        ShardStore::announce_opened(world, opening.is_new);
    } else {
        node.cuts.is_curious = true;
    }
}
