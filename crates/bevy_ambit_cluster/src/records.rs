//! The cluster's records in the store: the map of its members, and a lease for each.
//!
//! These types are stored, so their layout and their serde names are part of the stored format.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use bevy::prelude::*;
use bevy_ambit::sharding::{Build, ServerId};
use bevy_ambit_store::cluster_support::StoredSchema;
use serde::{Deserialize, Serialize};

use crate::{balance::Sample, layout::Layout, region::Region, settings::Placement};

/// Stands for whatever stored the world before this cluster began. It is listed as a member that
/// has ended, so the founder loads the world by an ordinary takeover.
pub(crate) const PREVIOUS_RUN: ServerId = ServerId(0);

/// The members and their regions. Any server may replace the map, by compare-and-swap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Map")]
pub(crate) struct ClusterMap {
    pub version: u64,
    /// A random number that sets this cluster apart from others on the same bus.
    pub token: u64,
    /// The fingerprint of the founder's [`GameSchema`], which is too large to read with each map.
    pub fingerprint: u64,
    pub placement: Placement,
    /// The founder. No server with a lower id has been in this cluster.
    pub first: ServerId,
    /// The leader has the resources and the clock, and shifts the borders.
    pub leader: ServerId,
    pub layout: Layout,
    pub members: BTreeMap<ServerId, Member>,
    /// For each former member, the member that has its players.
    #[serde(rename = "heirs")]
    pub successors: BTreeMap<ServerId, ServerId>,
}

/// What a server must have in common with a cluster in order to join it.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Game")]
pub(crate) struct GameSchema {
    build: Build,
    stored: StoredSchema,
}

impl GameSchema {
    pub fn of(world: &World) -> Self {
        Self { build: Build::of(world), stored: StoredSchema::of(world) }
    }

    /// How the schema of a server that wants to join differs from this one, the cluster's.
    pub fn difference(&self, joiner: &Self) -> Option<String> {
        let places = ["in the cluster", "on this server"];
        (self.build.difference(&joiner.build, places))
            .or_else(|| self.stored.difference(&joiner.stored, places))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub name: String,
    pub address: SocketAddr,
    pub state: MemberState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename = "State")]
pub(crate) enum MemberState {
    Live,
    /// The member has no region, and is handing on what it has.
    Leaving {
        #[serde(rename = "heir")]
        successor: ServerId,
    },
    /// The member has been fenced since this version of the map. Its successor may load its shard once
    /// every other member has seen that version, and so will store no more handoffs to it.
    Ended {
        #[serde(rename = "heir")]
        successor: ServerId,
        version: u64,
    },
}

/// Each of a server's commits replaces its lease, on condition that no other server has changed it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lease {
    /// The number of the checkpoint that this lease was stored with.
    #[serde(rename = "cut")]
    pub checkpoint: u64,
    pub is_ended: bool,
    /// The version of the map that the server had acted on when it took the checkpoint.
    #[serde(rename = "seen")]
    pub map_version: u64,
    /// The world time of the checkpoint.
    pub time: Duration,
    #[serde(rename = "presence")]
    pub load: LoadReport,
}

/// What a server tells all the others about its players and masters.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Presence")]
pub(crate) struct LoadReport {
    pub players: u32,
    /// The positions of some of those players.
    pub samples: Vec<Vec3>,
    /// Boxes around the masters that can be seen from well outside the server's regions.
    #[serde(rename = "strays")]
    pub outliers: Vec<Region>,
    /// Whether the server has masters with no position.
    pub has_globals: bool,
}

/// Where the players of the running servers are.
pub(crate) fn player_samples<'a>(leases: impl Iterator<Item = &'a Lease>) -> Vec<Sample> {
    let samples_of = |lease: &'a Lease| {
        let LoadReport { players, samples, .. } = &lease.load;
        let weight = *players as f32 / samples.len() as f32;
        samples.iter().map(move |&position| Sample { position, weight })
    };
    leases.filter(|lease| !lease.is_ended).flat_map(samples_of).collect()
}

impl ClusterMap {
    pub fn state(&self, server: ServerId) -> Option<MemberState> {
        self.members.get(&server).map(|member| member.state)
    }

    /// Whether the server is a member that has not been fenced, and so may still commit.
    pub fn is_running(&self, server: ServerId) -> bool {
        matches!(self.state(server), Some(MemberState::Live | MemberState::Leaving { .. }))
    }

    /// Whether the server is running and is not leaving.
    pub fn is_live(&self, server: ServerId) -> bool {
        self.state(server) == Some(MemberState::Live)
    }

    pub fn running(&self) -> impl Iterator<Item = ServerId> {
        self.members.keys().copied().filter(|server| self.is_running(*server))
    }

    pub fn running_except(&self, me: ServerId) -> impl Iterator<Item = ServerId> {
        self.running().filter(move |server| *server != me)
    }

    pub fn live(&self) -> impl Iterator<Item = ServerId> {
        self.members.keys().copied().filter(|server| self.is_live(*server))
    }

    /// The member that has the players who were last stored as `server`'s.
    pub fn current_owner(&self, server: ServerId) -> Option<ServerId> {
        let resolve = |server| {
            let itself = self.members.contains_key(&server).then_some(server);
            self.successors.get(&server).copied().or(itself)
        };
        resolve(server).or_else(|| resolve(PREVIOUS_RUN))
    }

    /// Prefers a live server, then a healthy one, then a neighbour.
    fn choose_successor(&self, server: ServerId, healthy: &[ServerId]) -> Option<ServerId> {
        let chosen = match self.state(server) {
            Some(MemberState::Leaving { successor }) => Some(successor),
            _ => None,
        };
        let all = chosen.into_iter().chain(self.layout.nearest_to(server)).chain(self.running());
        let others = all.filter(|other| *other != server && self.is_running(*other));
        others.min_by_key(|other| (!self.is_live(*other), !healthy.contains(other)))
    }

    pub fn set_state(&mut self, server: ServerId, state: MemberState) {
        if let Some(member) = self.members.get_mut(&server) {
            member.state = state;
        }
        if let MemberState::Leaving { successor } | MemberState::Ended { successor, .. } = state {
            self.layout.reassign(server, successor);
        }
    }

    /// Does nothing if there is no live server to leave the regions to.
    pub fn begin_leaving(&mut self, server: ServerId, healthy: &[ServerId]) {
        if let Some(successor) = self.choose_successor(server, healthy)
            && self.is_live(successor)
            && self.is_live(server)
        {
            self.set_state(server, MemberState::Leaving { successor });
        }
    }

    /// Marks a member as ended. Returns false, and changes nothing, if it is the last.
    pub fn end(&mut self, server: ServerId, healthy: &[ServerId]) -> bool {
        let Some(next) = self.choose_successor(server, healthy) else { return false };
        let ended = MemberState::Ended { successor: next, version: self.version + 1 };
        self.set_state(server, ended);
        for (&id, member) in &mut self.members {
            member.state = match member.state {
                // Its replacement has gone first.
                MemberState::Leaving { successor } if successor == server && id == next => {
                    MemberState::Live
                }
                MemberState::Leaving { successor } if successor == server => {
                    MemberState::Leaving { successor: next }
                }
                MemberState::Ended { successor, .. } if successor == server => ended,
                unchanged => unchanged,
            };
        }
        true
    }

    /// Drops a member that has ended, once `successor` has stored its shard as its own.
    pub fn remove_ended(&mut self, server: ServerId, successor: ServerId) {
        self.members.remove(&server);
        for owner in self.successors.values_mut().filter(|owner| **owner == server) {
            *owner = successor;
        }
        self.successors.insert(server, successor);
        if self.leader == server {
            self.leader = successor;
        }
    }
}
