//! What tools see of a cluster, and ask of it. It is for Ambit's own crates, and may change in any release.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::{
    NetId, PlayerId,
    sharding::{Foreign, ServerId},
};
use bevy_ambit_store::admin::{AdminError, Snapshot};
use serde::{Deserialize, Serialize};

use crate::{
    encoding::{decode, encode},
    lifecycle, membership,
    records::{ClusterMap, Lease},
    settings::Placement,
    status::{Cluster, ServerStatus},
    storage::keys,
    this_server::ThisServer,
};

/// A report to a remote overlay names no more replicas than this.
const MOST_FOREIGN: usize = 10_000;

/// What a cluster had stored of itself at one moment.
pub struct Records {
    map: ClusterMap,
    leases: BTreeMap<ServerId, Lease>,
}

impl Records {
    /// `None` if no cluster is on record.
    pub fn read(snapshot: &mut Snapshot) -> Result<Option<Self>, AdminError> {
        let (mut map, mut leases) = (None, BTreeMap::new());
        snapshot.records(keys::MEMBERS, |name, body| match name.parse() {
            Ok(number) => leases.extend(decode(body).map(|lease| (ServerId(number), lease))),
            Err(_) if name == keys::MAP => map = decode(body),
            Err(_) => {}
        })?;
        Ok(map.map(|map| Self { map, leases }))
    }

    pub fn placement(&self) -> Placement {
        self.map.placement
    }

    pub fn leader(&self) -> ServerId {
        self.map.leader
    }

    /// A server counts as silent if it has stored nothing since `earlier`.
    pub fn servers(&self, earlier: &Self) -> Vec<ServerStatus> {
        let checkpoint = |records: &Self, id| records.leases.get(&id).map(|lease| lease.checkpoint);
        let has_stored = |id| checkpoint(self, id) != checkpoint(earlier, id);
        membership::statuses(
            &self.map,
            &self.map.layout.regions(),
            |id| self.leases.get(&id),
            has_stored,
        )
    }

    /// Each player that the cluster knows, present or not, with the server that has it.
    pub fn players(
        &self,
        snapshot: &mut Snapshot,
    ) -> Result<Vec<(PlayerId, Option<ServerId>)>, AdminError> {
        let mut players = Vec::new();
        snapshot.records(keys::PLAYERS, |name, body| {
            let server = decode(body).and_then(|recorded| self.map.current_owner(recorded));
            players.extend(name.parse().ok().map(|id| (PlayerId(id), server)));
        })?;
        players.sort_unstable();
        Ok(players)
    }
}

/// What a server tells a remote overlay of its cluster.
#[derive(Serialize, Deserialize)]
pub struct OverlayReport {
    pub cluster: Cluster,
    /// The server's replicas, each with the server that has its master.
    pub foreign: Vec<(NetId, ServerId)>,
}

impl OverlayReport {
    pub(crate) fn encode(world: &World) -> Option<Vec<u8>> {
        let cluster = world.get_resource::<Cluster>()?.clone();
        let foreign =
            world.try_query::<(&NetId, &Foreign)>().map_or_else(Vec::new, |mut replicas| {
                replicas
                    .iter(world)
                    .map(|(id, foreign)| (*id, foreign.0))
                    .take(MOST_FOREIGN)
                    .collect()
            });
        Some(encode(&Self { cluster, foreign }))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        decode(bytes)
    }
}

/// Stores a last checkpoint and ends the session, as `AppExit` does. The clients find the server's successor.
pub fn leave_at_once(world: &mut World) {
    if world.contains_resource::<ThisServer>() {
        lifecycle::leave_on_exit(world);
    }
}
