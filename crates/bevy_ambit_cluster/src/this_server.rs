//! The few facts about this server that every other module reads.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{AmbitStats, sharding::ServerId};

use crate::settings::ClusterSettings;

/// Exists while this server is in a cluster.
#[derive(Resource)]
pub(crate) struct ThisServer {
    pub id: ServerId,
    /// The elapsed `Time<Real>` of this frame.
    pub now: Duration,
    /// The latest settings that were valid.
    pub settings: ClusterSettings,
    /// Whether a replication round has run in this frame.
    pub follows_round: bool,
    last_round: u64,
    /// Once this is set, the session ends after the current schedule.
    pub exit: Option<Exit>,
}

/// Why a server's session ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Fenced,
    Left,
}

impl ThisServer {
    pub fn new(id: ServerId, now: Duration, settings: ClusterSettings) -> Self {
        Self { id, now, settings, follows_round: false, last_round: 0, exit: None }
    }
}

pub(crate) fn read_time_and_settings(
    mut this: ResMut<ThisServer>,
    time: Res<Time<Real>>,
    settings: Res<ClusterSettings>,
) {
    this.now = time.elapsed();
    if settings.is_changed() && settings.check().is_ok() {
        this.settings = settings.clone();
    }
}

pub(crate) fn detect_round(mut this: ResMut<ThisServer>, stats: Res<AmbitStats>) {
    this.follows_round = this.last_round != stats.rounds;
    this.last_round = stats.rounds;
}

pub(crate) fn follows_round(this: Res<ThisServer>) -> bool {
    this.follows_round
}

pub(crate) fn is_staying(this: Res<ThisServer>) -> bool {
    this.exit.is_none()
}
