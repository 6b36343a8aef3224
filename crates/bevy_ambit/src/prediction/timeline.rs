//! Which timeline an entity is shown on.

use ambit_core::zones::{Timeline, Zone};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use crate::replication::zones::ConsistencyZones;

/// Puts this master on one timeline for every client that has it in view, whatever their zones say.
///
/// Another player's entity that is [predicted](Timeline::Predicted) by this is simulated with the last held input
/// that the server had for it. A client predicts only what its own server simulates, and interpolates the rest.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Reflect)]
#[reflect(Component)]
pub struct TimelineOverride(pub Timeline);

/// The timeline of a client's replica. Ambit inserts it, and a replica without it is dead reckoned.
#[derive(Component, Clone, Copy, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
pub struct CurrentTimeline {
    pub(super) timeline: Timeline,
    pub(super) on_server: Option<Transform>,
}

impl CurrentTimeline {
    /// Predicted or interpolated.
    pub fn get(&self) -> Timeline {
        self.timeline
    }

    /// Where the latest snapshot has the entity. `None` if it has no position, or the server has yet to spawn it.
    pub fn on_server(&self) -> Option<Transform> {
        self.on_server
    }
}

/// A pivot's zones for every class.
pub(super) fn all_zones(zones: &ConsistencyZones) -> impl Iterator<Item = &Zone> {
    zones.zones().iter().chain(zones.views().flat_map(|(_, zones)| zones))
}
