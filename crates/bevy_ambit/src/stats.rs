//! What Ambit counts.

use std::time::Duration;

use bevy::prelude::*;

/// Totals since the app started, and a few current figures.
#[derive(Resource, Clone, Debug, Default)]
#[non_exhaustive]
pub struct AmbitStats {
    /// Bytes of Ambit's messages sent, without any transport's headers.
    pub payload_bytes_sent: u64,
    /// Bytes of Ambit's messages received.
    pub payload_bytes_received: u64,
    /// Bytes sent by the UDP transport, with the UDP and IP headers.
    pub wire_bytes_sent: u64,
    /// Bytes received by the UDP transport, with the UDP and IP headers.
    pub wire_bytes_received: u64,
    /// Datagrams that the [`SimulatedLink`](crate::SimulatedLink) lost on purpose.
    pub simulated_losses: u64,
    /// Server: datagrams that were dropped as forged, repeated or malformed.
    pub rejected_datagrams: u64,
    /// Server: rounds run.
    pub rounds: u64,
    /// Server: the real time that the last round took.
    pub round_time: Duration,
    /// Server: how often a due update did not fit its round, and so missed its bounds.
    pub deferred_updates: u64,
    /// Client: the round trip of the last ping.
    pub round_trip: Duration,
    /// Actions submitted in this app. Each is pending, confirmed, corrected or rejected.
    pub actions_submitted: u64,
    /// Actions that await their outcomes now.
    pub actions_pending: u64,
    /// Actions that did what was predicted.
    pub actions_confirmed: u64,
    /// Actions that took effect, but not as predicted.
    pub actions_corrected: u64,
    /// Actions that had no effect.
    pub actions_rejected: u64,
    /// Client: how often the optimistic state was rolled back and predicted again.
    pub reconciliations: u64,
}
