//! What a server asks of the store each time that it polls, and what it gets back.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{PlayerId, sharding::ServerId};
use bevy_ambit_store::cluster_support::OrphanedShard;

use super::changes::DurableMessage;
use crate::{
    layout::Layout,
    records::{ClusterMap, Lease},
};

/// What the worker does and reads after it has stored the next checkpoint.
#[derive(Resource, Default)]
pub(crate) struct Requests {
    pub proposals: Vec<Proposal>,
    /// The members that seem fit to be successors.
    pub healthy: Vec<ServerId>,
    pub lookups: Vec<PlayerLookup>,
    /// The ended members whose shards are to be read.
    pub shards: Vec<ServerId>,
    /// The world time, which only the leader stores.
    pub time: Option<Duration>,
}

/// A change to the map. If it conflicts with another server's it is dropped, and proposed again.
pub(crate) enum Proposal {
    /// Ends these members, if their leases are still these.
    Fence(Vec<(ServerId, Lease)>),
    /// Drops an ended member whose shard this server has stored as its own.
    FinishTakeover(ServerId),
    /// Marks this server as leaving.
    Leave,
    /// Replaces the layout, if the map still has this version.
    ShiftBorders { version: u64, layout: Layout },
}

/// Asks which server has a player.
pub(crate) struct PlayerLookup {
    pub connection: Entity,
    pub player: PlayerId,
    /// Whether to record the player as this server's if no server has it.
    pub may_claim: bool,
}

/// The answer to a [`PlayerLookup`].
pub(crate) struct PlayerLocation {
    pub connection: Entity,
    pub server: Option<ServerId>,
    /// The player's session as it was last stored.
    pub session: Option<Vec<u8>>,
    /// A session serial that is new in the whole cluster.
    pub serial: u32,
}

/// What an ended member has left in the store.
pub(crate) struct LoadedShard {
    pub server: ServerId,
    pub contents: OrphanedShard,
    /// The players whose stored sessions that member kept.
    pub players: Vec<PlayerId>,
}

/// The cluster's records as one poll read them, with the answers to its [`Requests`].
pub(crate) struct Snapshot {
    pub map: ClusterMap,
    pub leases: BTreeMap<ServerId, Lease>,
    pub transport_addresses: BTreeMap<ServerId, String>,
    /// This server's mailbox, sorted by sender and number.
    pub mailbox: Vec<DurableMessage>,
    pub locations: Vec<PlayerLocation>,
    pub shards: Vec<LoadedShard>,
}

impl Snapshot {
    pub(super) fn new(map: ClusterMap, leases: BTreeMap<ServerId, Lease>) -> Self {
        Self {
            map,
            leases,
            transport_addresses: BTreeMap::new(),
            mailbox: Vec::new(),
            locations: Vec::new(),
            shards: Vec::new(),
        }
    }
}
