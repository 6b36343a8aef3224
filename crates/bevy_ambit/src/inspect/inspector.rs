//! How each client's replicas stand against their bounds, for tools on a server or host.

use ambit_core::{
    schedule::Standing,
    zones::{Bounds, Staleness},
};
use bevy::{ecs::system::SystemParam, prelude::*};
use serde::{Deserialize, Serialize};

use crate::{
    motion::segment::Motion,
    replication::{components::MasterTable, server::view::ClientView},
    shared::{
        clock::WorldClock,
        ids::{NetId, NetIds},
    },
};

/// One replica of one client, as the server knows it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The entity.
    pub id: NetId,
    /// The tightest bounds of the zones that held it in the last round.
    pub bounds: Bounds,
    /// The index of the innermost of those zones; 0 if distance does not matter to it.
    pub zone: usize,
    /// How far what was last sent is behind the master.
    pub staleness: Staleness,
    /// The motion that was last sent. In a zone with no value bound, the server keeps this and the
    /// divergence only from the first time that the client is inspected.
    #[serde(with = "optional_motion")]
    pub sent_motion: Option<Motion>,
}

/// Reads the server's record of what each client was sent.
#[derive(SystemParam)]
pub struct Inspector<'w, 's> {
    masters: Res<'w, MasterTable>,
    clock: Res<'w, WorldClock>,
    ids: Res<'w, NetIds>,
    viewers: Query<'w, 's, &'static ClientView>,
}

impl Inspector<'_, '_> {
    /// How each zone of `client` has been served lately, out to the last that has had an update.
    pub fn standings(&self, client: Entity) -> Vec<Standing> {
        self.viewers
            .get(client)
            .map(|viewer| viewer.lock().standings().collect())
            .unwrap_or_default()
    }

    /// While the link to `client` is congested, the bytes a second that it has been found to carry.
    /// Rounds then send about that much, whatever the budgets.
    pub fn congested_rate(&self, client: Entity) -> Option<u64> {
        self.viewers.get(client).ok()?.lock().congested_rate()
    }

    /// The replicas of `client`. There are none unless this app is [serving](crate::serving).
    pub fn replicas(&self, client: Entity) -> impl Iterator<Item = ReplicaStatus> {
        let viewer = self.viewers.get(client).into_iter();
        let statuses = |viewer: &ClientView| {
            Vec::from_iter(viewer.lock().statuses(&self.masters, self.clock.now()))
        };
        // Resources are replicated as masters that have no entity.
        viewer.flat_map(statuses).filter(|status| self.ids.all().contains_key(&status.id)).map(
            |status| ReplicaStatus {
                id: NetId(status.id),
                bounds: status.bounds,
                zone: status.zone,
                staleness: status.staleness,
                sent_motion: status.sent_segment.map(Motion),
            },
        )
    }
}

/// A motion in its wire form, which is checked when it is read.
pub(super) mod optional_motion {
    use ambit_core::motion::Segment;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

    use super::Motion;

    pub fn serialize<S: Serializer>(motion: &Option<Motion>, out: S) -> Result<S::Ok, S::Error> {
        motion.map(|motion| motion.0.encode()).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Motion>, D::Error> {
        let decode = |bytes: Vec<u8>| Segment::decode(&bytes).map(Motion).map_err(D::Error::custom);
        Option::deserialize(input)?.map(decode).transpose()
    }
}
