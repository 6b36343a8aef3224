//! What Ambit counts.

use std::time::Duration;

use ambit_core::viewer::Totals;
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::level::Level;

/// Totals since the app started, and a few current figures.
#[derive(Resource, Clone, Debug, Default, Reflect, Serialize, Deserialize)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct AmbitStats {
    /// Bytes of Ambit's messages sent, without any transport's headers.
    pub payload_bytes_sent: u64,
    /// Bytes of Ambit's messages received.
    pub payload_bytes_received: u64,
    /// Bytes sent over UDP, with the UDP and IP headers, and over added transports, without theirs.
    pub wire_bytes_sent: u64,
    /// Bytes received, counted in the same way.
    pub wire_bytes_received: u64,
    /// Datagrams that the [`SimulatedLink`](crate::SimulatedLink) lost on purpose.
    pub simulated_losses: u64,
    /// Server: datagrams that were dropped as forged, repeated or malformed.
    pub rejected_datagrams: u64,
    /// Server: the packets that rounds have sent.
    pub state_packets_sent: u64,
    /// Server: those that were not acknowledged in time. Their share is the loss on the clients' links.
    pub state_packets_lost: u64,
    /// Server: rounds run.
    pub rounds: u64,
    /// Server: those that were [split](crate::AmbitSettings::split_rounds_above) over two frames.
    pub split_rounds: u64,
    /// Server: the real time that the last round took, in all its frames.
    pub round_time: Duration,
    /// Server: whether its frames have lately been too long to keep up the rounds. That never holds in virtual time.
    pub is_overloaded: bool,
    /// Server: the share by which overload has loosened the outer zones' bounds now, up to
    /// [`max_loosening`](crate::AmbitSettings::max_loosening).
    pub loosening: f32,
    /// Server: how often a due update did not fit its round, and so missed its bounds.
    pub deferred_updates: u64,
    /// Server: due updates that went within their zones' [latencies](crate::Zone::latency). One that
    /// waits counts once for each round, as if its master changed in each.
    pub updates_in_time: u64,
    /// Server: those that did not. Clarity is the share that did.
    pub updates_late: u64,
    /// Server: the remote clients in each round, summed over the rounds.
    pub client_rounds: u64,
    /// Server: those in which every zone of the client had the clarity that its
    /// [fuzziness](crate::Zone::fuzziness) asks for. Fidelity is their share.
    pub consistent_client_rounds: u64,
    /// Server: while a store is open, how long the oldest change that it has been given, or has to be
    /// given within its window, has waited to be safe.
    pub store_lag: Option<Duration>,
    /// Client: the round trip of the last ping.
    pub round_trip: Duration,
    /// Actions submitted in this app, but for those of level none. Each is pending, confirmed, corrected or rejected.
    pub actions_submitted: u64,
    /// Actions that await their outcomes now.
    pub actions_pending: u64,
    /// Actions that did what was predicted.
    pub actions_confirmed: u64,
    /// Actions that took effect, but not as predicted.
    pub actions_corrected: u64,
    /// Actions that had no effect.
    pub actions_rejected: u64,
    /// Server: remote clients' actions that took effect, but for those of level none.
    pub remote_actions_applied: u64,
    /// Server: those that it rejected.
    pub remote_actions_rejected: u64,
    /// Client: how often the optimistic state was rolled back and predicted again.
    pub reconciliations: u64,
    /// Client: how often it has gone from one server of a cluster to another.
    pub server_changes: u64,
    /// Server: the actions that it has applied together with other servers of a cluster.
    pub joint_actions: u64,
    /// How often this app has run an action's rules other than as a prediction.
    pub actions_evaluated: u64,
    /// Server: actions of level none that were shed under load.
    pub actions_shed: u64,
    /// Server: actions that are ordered and wait to be installed now.
    pub actions_queued: u64,
    /// Server: actions that were dropped to break a chain, or for want of time.
    pub actions_dropped: u64,
    /// Server: actions sent to a client that was not waiting for them.
    pub actions_pushed: u64,
    /// Server: clients' results that it evaluated again as a check.
    pub actions_audited: u64,
    /// Server: how many of those were wrong.
    pub evaluation_mismatches: u64,
    /// Server: closures sent to submitters.
    pub closures: u64,
    /// Server: the actions in those closures, the submitters' own included.
    pub closure_actions: u64,
    /// Server: the real time spent finding and encoding them.
    pub closure_time: Duration,
    /// Server: the keys that exact actions have locked now.
    pub locked_keys: u64,
    pub(crate) levels: [LevelStats; 5],
}

/// The actions of one [`Level`] that were submitted in this app. Level none has no outcomes.
#[derive(Clone, Copy, Debug, Default, Reflect, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are the totals of `AmbitStats`, for one level")]
pub struct LevelStats {
    pub submitted: u64,
    pub confirmed: u64,
    pub corrected: u64,
    pub rejected: u64,
}

impl AmbitStats {
    /// The counts of one level's actions.
    pub fn level(&self, level: Level) -> LevelStats {
        self.levels[level as usize]
    }

    pub(crate) fn count_round(&mut self, totals: &Totals, took: Duration) {
        self.rounds += 1;
        self.round_time = took;
        self.state_packets_sent += totals.packets;
        self.state_packets_lost += totals.lost_packets;
        self.deferred_updates += totals.deferred;
        self.updates_in_time += totals.delivered;
        self.updates_late += totals.missed;
        self.client_rounds += totals.viewers;
        self.consistent_client_rounds += totals.consistent;
    }

    pub(crate) fn count_submission(&mut self, level: Level) {
        self.levels[level as usize].submitted += 1;
        self.actions_submitted += u64::from(level != Level::None);
        self.actions_pending += u64::from(level != Level::None);
    }
}
