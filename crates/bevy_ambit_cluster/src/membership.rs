//! This server's view of who is in the cluster, and its failure detector.
//!
//! No clock is shared, so a lease has run out when this server has read the same one for long enough.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::sharding::ServerId;

use crate::{
    records::{ClusterMap, Lease, Member, MemberState, PREVIOUS_RUN},
    region::Region,
    settings::{ClusterSettings, Placement},
    status::{ServerState, ServerStatus},
};

struct ObservedLease {
    lease: Lease,
    first_read: Duration,
}

#[derive(Resource)]
pub(crate) struct Membership {
    pub map: ClusterMap,
    /// The regions of the map's layout.
    regions: Vec<(ServerId, Region)>,
    leases: BTreeMap<ServerId, ObservedLease>,
    last_read: Duration,
    /// The ended members whose shards this server has loaded.
    pub taken_over: Vec<ServerId>,
    /// The ended members whose shards this server cannot load.
    pub unreadable: Vec<ServerId>,
    /// Whether the records should be read again sooner than the next heartbeat.
    pub wants_refresh: bool,
}

/// How a new map differs from the one before.
pub(crate) struct MapChange {
    pub has_new_layout: bool,
    pub joined: Vec<ServerId>,
    /// The members that are no longer running.
    pub departed: Vec<ServerId>,
}

impl Membership {
    pub fn new(map: ClusterMap) -> Self {
        Self {
            regions: map.layout.regions(),
            map,
            leases: default(),
            last_read: default(),
            taken_over: default(),
            unreadable: default(),
            wants_refresh: false,
        }
    }

    /// Takes the records as they have just been read.
    pub fn update(
        &mut self,
        map: ClusterMap,
        leases: BTreeMap<ServerId, Lease>,
        now: Duration,
        lease_time: Duration,
    ) -> MapChange {
        // While this server could not read the store, the others may not have been able to write it.
        let was_watching = now - self.last_read < lease_time / 2;
        self.last_read = now;
        let observe = |(server, lease): (ServerId, Lease)| {
            let first_read = match self.leases.get(&server) {
                Some(old) if was_watching && old.lease.checkpoint == lease.checkpoint => {
                    old.first_read
                }
                _ => now,
            };
            (server, ObservedLease { lease, first_read })
        };
        self.leases = leases.into_iter().map(observe).collect();

        let has_new_layout = self.map.layout != map.layout;
        if has_new_layout {
            self.regions = map.layout.regions();
        }
        let joined = map.running().filter(|server| !self.map.is_running(*server)).collect();
        let departed = self.map.running().filter(|server| !map.is_running(*server)).collect();
        self.taken_over.retain(|server| map.members.contains_key(server));
        self.map = map;
        MapChange { has_new_layout, joined, departed }
    }

    pub fn lease(&self, server: ServerId) -> Option<&Lease> {
        self.leases.get(&server).map(|observed| &observed.lease)
    }

    pub fn leases(&self) -> impl Iterator<Item = &Lease> {
        self.leases.values().map(|observed| &observed.lease)
    }

    /// For how long a server's lease has been seen not to change.
    pub fn silence(&self, server: ServerId) -> Duration {
        let observed = self.leases.get(&server);
        observed.map_or(Duration::ZERO, |observed| self.last_read - observed.first_read)
    }

    /// Whether a server is running, and its lease is not overdue.
    pub fn is_healthy(&self, server: ServerId, settings: &ClusterSettings) -> bool {
        self.map.is_running(server) && self.silence(server) < 3 * settings.heartbeat()
    }

    /// The healthy servers that are not leaving.
    pub fn healthy(&self, settings: &ClusterSettings) -> Vec<ServerId> {
        self.map.live().filter(|server| self.is_healthy(*server, settings)).collect()
    }

    /// Whether a former member's shard is in the world again, or never will be.
    pub fn is_takeover_over(&self, server: ServerId) -> bool {
        !self.map.members.contains_key(&server)
            || self.taken_over.contains(&server)
            || self.unreadable.contains(&server)
    }

    /// Whether this server, `me`, is the leader or has taken over from the leader.
    pub fn leads(&self, me: ServerId) -> bool {
        self.map.leader == me || self.taken_over.contains(&self.map.leader)
    }

    pub fn has_regions(&self) -> bool {
        self.map.placement == Placement::Regions
    }

    /// A server's regions. With round-robin placement there are none.
    pub fn regions_of(&self, server: ServerId) -> impl Iterator<Item = Region> {
        regions_of(&self.map, &self.regions, server)
    }

    /// Every member, as the game sees it.
    pub fn statuses(&self, settings: &ClusterSettings) -> Vec<ServerStatus> {
        statuses(&self.map, &self.regions, |id| self.lease(id), |id| self.is_healthy(id, settings))
    }
}

/// `regions` are those of the map's layout.
fn regions_of(
    map: &ClusterMap,
    regions: &[(ServerId, Region)],
    server: ServerId,
) -> impl Iterator<Item = Region> {
    let owned = regions.iter().filter(move |(owner, _)| *owner == server);
    owned
        .map(|(_, region)| *region)
        .filter(|region| map.placement == Placement::Regions && !region.is_empty())
}

/// The status of each of a map's members. A server and a tool outside the cluster judge health in different ways.
pub(crate) fn statuses<'a>(
    map: &ClusterMap,
    regions: &[(ServerId, Region)],
    lease: impl Fn(ServerId) -> Option<&'a Lease>,
    is_healthy: impl Fn(ServerId) -> bool,
) -> Vec<ServerStatus> {
    let status = |(&id, member): (&ServerId, &Member)| ServerStatus {
        id,
        name: member.name.clone(),
        address: member.address,
        state: match member.state {
            MemberState::Ended { .. } => ServerState::Ended,
            _ if !is_healthy(id) => ServerState::Silent,
            MemberState::Leaving { .. } => ServerState::Leaving,
            MemberState::Live => ServerState::Live,
        },
        regions: regions_of(map, regions, id).collect(),
        players: lease(id).map_or(0, |lease| lease.load.players),
    };
    map.members.iter().filter(|(id, _)| **id != PREVIOUS_RUN).map(status).collect()
}
