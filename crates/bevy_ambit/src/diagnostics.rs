//! What a server measures in each round, in Bevy's `DiagnosticsStore`.
//!
//! Add Bevy's `LogDiagnosticsPlugin` to have them logged. [`AmbitStats`](crate::AmbitStats)
//! has the totals that they come from.

pub use crate::replication::server::diagnostics::{CLARITY, FIDELITY, MISSED_BOUNDS, ROUND_TIME};
