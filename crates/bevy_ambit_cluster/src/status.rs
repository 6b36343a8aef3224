//! What a game can read of its cluster, and ask of it.

use std::{net::SocketAddr, time::Duration};

use bevy::prelude::*;
use bevy_ambit::sharding::ServerId;
use serde::{Deserialize, Serialize};

use crate::{region::Region, settings::Placement};

/// Exists while this server is in a cluster.
#[derive(Resource, Clone, Debug, Reflect, Serialize, Deserialize)]
#[reflect(Resource, Clone, Debug)]
#[non_exhaustive]
pub struct Cluster {
    /// This server.
    pub me: ServerId,
    /// How players are placed.
    pub placement: Placement,
    /// Every server, this one too, as of the last few tenths of a second.
    pub servers: Vec<ServerStatus>,
    /// This server's counts.
    pub stats: ClusterStats,
    pub(crate) is_leading: bool,
    pub(crate) wants_to_leave: bool,
    /// Whether it goes on serving while there is no server to leave to.
    pub(crate) stays_if_last: bool,
}

impl Cluster {
    pub(crate) fn new(me: ServerId, placement: Placement) -> Self {
        Self {
            me,
            placement,
            servers: default(),
            stats: default(),
            is_leading: false,
            wants_to_leave: false,
            stays_if_last: false,
        }
    }

    /// Hands this server's players and masters to the others, and then ends its session, so that its
    /// [`Role`](bevy_ambit::Role) is idle. What it cannot hand on in 25 s fails over as if it had died,
    /// which [`ClusterError::LeaveTimedOut`](crate::ClusterError::LeaveTimedOut) reports.
    pub fn leave(&mut self) {
        self.wants_to_leave = true;
        self.stays_if_last = false;
    }

    /// Like [`leave`](Self::leave), but it goes on serving for as long as no other server is live. The game can then
    /// tell its players why it stops.
    pub fn leave_unless_last(&mut self) {
        self.wants_to_leave = true;
        self.stays_if_last = true;
    }

    /// Whether this is the one server whose resources are stored and replicated. See [`leading`].
    pub fn is_leading(&self) -> bool {
        self.is_leading
    }
}

/// A run condition for systems that change replicated or stored resources: true on one server of a
/// cluster, and on any server that is in none. Another takes the lead when that one goes.
pub fn leading(cluster: Option<Res<Cluster>>, role: Res<bevy_ambit::Role>) -> bool {
    cluster.map_or(role.is_serving(), |cluster| cluster.is_leading)
}

/// One server of a [`Cluster`].
#[derive(Clone, Debug, Reflect, Serialize, Deserialize)]
#[reflect(Clone, Debug)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Its id, which is new each time that it joins.
    pub id: ServerId,
    /// Its [name](crate::ClusterSettings::name).
    pub name: String,
    /// Where clients reach it.
    pub address: SocketAddr,
    /// Whether it is live, leaving, silent or fenced out.
    pub state: ServerState,
    /// Its parts of the world. With round-robin placement there are none.
    pub regions: Vec<Region>,
    /// How many clients it has.
    pub players: u32,
}

/// A server's health, as the others see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Reflect, Serialize, Deserialize)]
#[reflect(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum ServerState {
    /// It renews its lease.
    Live,
    /// It is handing on what it has.
    Leaving,
    /// Its lease is overdue.
    Silent,
    /// It has been fenced out, and another is taking over.
    Ended,
}

/// One server's counts, since it joined unless they say "now".
#[derive(Clone, Debug, Default, Reflect, Serialize, Deserialize)]
#[reflect(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClusterStats {
    /// Clients handed to other servers.
    pub handoffs: u64,
    /// Masters handed to other servers, with or without a client.
    pub masters_handed: u64,
    /// Clients sent to another server in answer to their join request.
    pub redirections: u64,
    /// Servers whose masters it has loaded from the store.
    pub takeovers: u64,
    /// Its replicas of other servers' masters now.
    pub replicas: u64,
    /// The servers that are sent any of its pivots' positions now.
    pub neighbours: u64,
    /// Positions of pivots sent: at the round's rate, at a rate predicted from the distance, and at the lowest.
    #[doc(hidden)]
    pub viewpoint_updates: [u64; 3],
    /// How many positions those were, counting one that went to several servers once.
    #[doc(hidden)]
    pub viewpoints_updated: u64,
    /// Bytes put on the bus.
    pub bytes_sent: u64,
    /// Packets put on the bus.
    pub packets_sent: u64,
    /// The longest that another server has now left this one's messages unacknowledged.
    pub bus_lag: Duration,
    /// Checkpoints stored.
    pub commits: u64,
    /// The time that the cluster's work has taken from this server's frames.
    pub busy_time: Duration,
}

/// Triggered just before a master or a [`Client`](bevy_ambit::Client) goes to another server. The
/// master stays as a `Replica` while it is in view. The client is despawned, with no `ClientLeft`.
#[derive(EntityEvent, Clone, Debug)]
#[non_exhaustive]
pub struct HandingOff {
    /// The master or the client.
    pub entity: Entity,
    /// Where it is going.
    pub to: ServerId,
}

/// Triggered when a master or a [`Client`](bevy_ambit::Client) has come from another server, with its
/// replicated and its stored components. Add here any others that it needs. The client gets no
/// `ClientJoined`; it is `Away` for a moment, until `ClientReturned`.
#[derive(EntityEvent, Clone, Debug)]
#[non_exhaustive]
pub struct HandedIn {
    /// The master or the client.
    pub entity: Entity,
    /// Where it has come from.
    pub from: ServerId,
    /// For how long it was on no server, so that no system ran on it. Glides have gone on meanwhile.
    pub gap: Duration,
}
