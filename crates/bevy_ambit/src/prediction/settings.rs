//! What a game can tune of its ticks, and what is counted.

use std::time::Duration;

use bevy::prelude::*;

/// The settings of [ticks](crate::ticks). Change the resource at any time. The length of a tick is the server's
/// `Time<Fixed>` timestep.
#[derive(Resource, Clone, Debug, Reflect)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct TickSettings {
    /// Client: the most ticks that a rollback replays, up to 256. A client that is further ahead of the server's
    /// last word takes the server's state as it is. The default, 64, allows for a round trip of about 900 ms.
    pub max_rollback_ticks: u32,
    /// Client: how far a predicted position, rotation or scale may be from the server's without a rollback, in world
    /// units and radians. The default, 0.001, is above what two machines' rounding adds up to in a round trip.
    pub transform_tolerance: f32,
    /// Server: how far into the past [`Rewind`](crate::ticks::Rewind) goes at most. The default, 500 ms, is
    /// enough for a round trip of 300 ms. Less favours the target, and more the shooter.
    pub max_rewind: Duration,
    /// Server: the most entities that one client predicts or interpolates, up to 2,048. The nearest are chosen, and
    /// the rest are dead reckoned. Default: 256.
    pub max_snapshot_entities: usize,
}

impl Default for TickSettings {
    fn default() -> Self {
        Self {
            max_rollback_ticks: 64,
            transform_tolerance: 0.001,
            max_rewind: Duration::from_millis(500),
            max_snapshot_entities: 256,
        }
    }
}

/// Totals since the app started, and a few current figures.
#[derive(Resource, Clone, Debug, Default, Reflect, serde::Serialize, serde::Deserialize)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct TickStats {
    /// Client: how often a prediction differed from the server's result.
    pub rollbacks: u64,
    /// Client: ticks run again, after a rollback or for an entity that has just become predicted.
    pub replayed_ticks: u64,
    /// Client: how often it was too far ahead to replay, and took the server's state as it was.
    pub resets: u64,
    /// Client: how many ticks it is ahead of the latest snapshot now.
    pub ticks_ahead: u64,
    /// Client: how many ticks it draws interpolated entities behind the latest snapshot now.
    pub interpolation_delay: f32,
    /// Client: how many of its inputs were waiting on the server, as last heard. It is negative if they were late.
    pub buffered_inputs: i32,
    /// Server: ticks for which a client's input had not come, so that the last was repeated.
    pub missed_inputs: u64,
    /// Server: inputs that were dropped as malformed, oversized, for a far tick or for another's entity.
    pub dropped_inputs: u64,
    /// Server: claims to have seen a moment that was further back than is allowed or than the link explains.
    pub clamped_rewinds: u64,
}
