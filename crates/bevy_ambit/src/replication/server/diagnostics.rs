//! Measures each round.

use ambit_core::viewer::Totals;
use bevy::{
    diagnostic::{
        Diagnostic, DiagnosticMeasurement, DiagnosticPath, DiagnosticsStore, RegisterDiagnostic,
    },
    platform::time::Instant,
    prelude::*,
};

use crate::shared::stats::AmbitStats;

/// The share of the clients that have had, in every zone, the clarity that its
/// [fuzziness](crate::Zone::fuzziness) asks for. Its mean over time is their fidelity.
pub const FIDELITY: DiagnosticPath = DiagnosticPath::const_new("ambit/fidelity");

/// The share of the due updates that went within their zones' [latencies](crate::Zone::latency).
pub const CLARITY: DiagnosticPath = DiagnosticPath::const_new("ambit/clarity");

/// How many due updates did not fit the round, and so missed their bounds.
pub const MISSED_BOUNDS: DiagnosticPath = DiagnosticPath::const_new("ambit/missed_bounds");

/// The real time that the round took, in milliseconds.
pub const ROUND_TIME: DiagnosticPath = DiagnosticPath::const_new("ambit/round_time");

pub(crate) fn plugin(app: &mut App) {
    for path in [FIDELITY, CLARITY, MISSED_BOUNDS] {
        app.register_diagnostic(Diagnostic::new(path));
    }
    app.register_diagnostic(Diagnostic::new(ROUND_TIME).with_suffix(" ms"));
}

pub(crate) fn measure_round(
    In(totals): In<Totals>,
    stats: Res<AmbitStats>,
    mut store: ResMut<DiagnosticsStore>,
) {
    let share = |part: u64, whole: u64| if whole == 0 { 1.0 } else { part as f64 / whole as f64 };
    let time = Instant::now();
    for (path, value) in [
        (FIDELITY, share(totals.consistent, totals.viewers)),
        (CLARITY, share(totals.delivered, totals.delivered + totals.missed)),
        (MISSED_BOUNDS, totals.deferred as f64),
        (ROUND_TIME, stats.round_time.as_secs_f64() * 1e3),
    ] {
        if let Some(diagnostic) = store.get_mut(&path).filter(|diagnostic| diagnostic.is_enabled) {
            diagnostic.add_measurement(DiagnosticMeasurement { time, value });
        }
    }
}
