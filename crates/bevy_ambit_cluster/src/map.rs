//! The cluster's records in the store: who is in it, and that each is alive.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use bevy::prelude::*;
use bevy_ambit::border::{Build, ServerId};
use bevy_ambit_store::cluster_support::StoredSchema;
use serde::{Deserialize, Serialize};

use crate::{Placement, Region, balance::Sample, layout::Layout};

/// Stands, as a member that has ended, for whoever stored the world before this cluster began.
pub(crate) const FOREBEAR: ServerId = ServerId(0);

/// Any server may replace it, if nobody has since that server read it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Map {
    pub version: u64,
    /// Random, and so sets this cluster apart from others on the same bus.
    pub token: u64,
    /// Of the founder's [`Game`], which is too large to read with each map, and has its own record.
    pub fingerprint: u64,
    pub placement: Placement,
    /// No server before this one has been in this cluster.
    pub first: ServerId,
    /// It has the resources and the clock, and shifts the borders.
    pub leader: ServerId,
    pub layout: Layout,
    pub members: BTreeMap<ServerId, Member>,
    /// Who has the players of each former member.
    pub heirs: BTreeMap<ServerId, ServerId>,
}

/// What a server must have in common with a cluster in order to join it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Game {
    build: Build,
    stored: StoredSchema,
}

impl Game {
    pub fn of(world: &World) -> Self {
        Self { build: Build::of(world), stored: StoredSchema::of(world) }
    }

    /// How a server that wants to join differs from this, the cluster's.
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
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum State {
    Live,
    /// It has no region, and is handing on what it has.
    Leaving {
        heir: ServerId,
    },
    /// It can store nothing since this version of the map. Its heir may load what it had once every
    /// other member has seen that, and so has stored all that it will ever store for this one.
    Ended {
        heir: ServerId,
        version: u64,
    },
}

/// Each of a server's commits replaces its lease, on condition that nobody else has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub cut: u64,
    pub is_ended: bool,
    /// The version of the map that the server had acted on when it took the cut.
    pub seen: u64,
    pub time: Duration,
    pub presence: Presence,
}

/// What a server tells all the others of what it has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Presence {
    pub players: u32,
    /// Where some of those are.
    pub samples: Vec<Vec3>,
    /// Around the masters that can be seen from well outside its regions.
    pub strays: Vec<Region>,
    /// Whether it has masters with no position.
    pub has_globals: bool,
}

pub(crate) fn samples<'a>(leases: impl Iterator<Item = &'a Lease>) -> Vec<Sample> {
    let of = |lease: &'a Lease| {
        let Presence { players, samples, .. } = &lease.presence;
        samples.iter().map(|at| (*at, *players as f32 / samples.len() as f32))
    };
    leases.filter(|lease| !lease.is_ended).flat_map(of).collect()
}

impl Map {
    pub fn state(&self, server: ServerId) -> Option<State> {
        self.members.get(&server).map(|member| member.state)
    }

    /// Whether it may still store anything.
    pub fn is_running(&self, server: ServerId) -> bool {
        matches!(self.state(server), Some(State::Live | State::Leaving { .. }))
    }

    pub fn running(&self) -> impl Iterator<Item = ServerId> {
        self.members.keys().copied().filter(|server| self.is_running(*server))
    }

    pub fn live(&self) -> impl Iterator<Item = ServerId> {
        self.members.keys().copied().filter(|server| self.state(*server) == Some(State::Live))
    }

    /// The member that has the players who were last stored as `server`'s.
    pub fn successor(&self, server: ServerId) -> Option<ServerId> {
        let known =
            |it| self.heirs.get(&it).copied().or(self.members.contains_key(&it).then_some(it));
        known(server).or_else(|| known(FOREBEAR))
    }

    /// A neighbour if possible, and one of `healthy` if possible.
    fn heir_for(&self, server: ServerId, healthy: &[ServerId]) -> Option<ServerId> {
        let chosen = match self.state(server) {
            Some(State::Leaving { heir }) => Some(heir),
            _ => None,
        };
        let all = chosen.into_iter().chain(self.layout.kin(server)).chain(self.running());
        let others = all.filter(|it| *it != server && self.is_running(*it));
        others.min_by_key(|it| (self.state(*it) != Some(State::Live), !healthy.contains(it)))
    }

    pub fn set_state(&mut self, server: ServerId, state: State) {
        self.members.entry(server).and_modify(|member| member.state = state);
        if let State::Leaving { heir } | State::Ended { heir, .. } = state {
            self.layout.reassign(server, heir);
        }
    }

    /// Returns false if there is nobody to leave it to.
    pub fn begin_leaving(&mut self, server: ServerId, healthy: &[ServerId]) -> bool {
        let heir = self.heir_for(server, healthy).filter(|it| self.state(*it) == Some(State::Live));
        let heir = heir.filter(|_| self.state(server) == Some(State::Live));
        heir.inspect(|heir| self.set_state(server, State::Leaving { heir: *heir })).is_some()
    }

    /// Returns false if it is the last.
    pub fn end(&mut self, server: ServerId, healthy: &[ServerId]) -> bool {
        let Some(successor) = self.heir_for(server, healthy) else { return false };
        let version = self.version + 1;
        self.set_state(server, State::Ended { heir: successor, version });
        for (id, member) in &mut self.members {
            match &mut member.state {
                // Its replacement has gone first.
                State::Leaving { heir } if (*heir, *id) == (server, successor) => {
                    member.state = State::Live
                }
                State::Ended { heir, version: since } if *heir == server => {
                    (*heir, *since) = (successor, version)
                }
                State::Leaving { heir } if *heir == server => *heir = successor,
                _ => {}
            }
        }
        true
    }

    /// Drops a member that has ended, once `heir` has stored what it had as its own.
    pub fn settle(&mut self, server: ServerId, heir: ServerId) {
        self.members.remove(&server);
        self.heirs.values_mut().filter(|it| **it == server).for_each(|it| *it = heir);
        self.heirs.insert(server, heir);
        if self.leader == server {
            self.leader = heir;
        }
    }
}
