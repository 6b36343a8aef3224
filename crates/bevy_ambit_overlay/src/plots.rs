//! Plots of the recent past.

use std::{collections::VecDeque, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_egui::egui::{Color32, Ui};
use egui_plot::{Line, Plot, PlotPoints};

use crate::{link::OverlayEnd, style::zone_color};

const INTERVAL: Duration = Duration::from_millis(500);
const SAMPLES: usize = 60;

#[derive(Clone, Copy, Default)]
struct Sample {
    kilobytes_in: f64,
    kilobytes_out: f64,
    /// `None` with no server in reach.
    round_ms: Option<f64>,
    /// `None` with no store in reach.
    store_lag_ms: Option<f64>,
    peak_pending: f64,
    reconciliations: f64,
    /// These are the server's: two shares, and a rate.
    fidelity: f64,
    clarity: f64,
    missed_bounds: f64,
}

#[derive(Resource, Default)]
pub(crate) struct History {
    samples: VecDeque<Sample>,
    /// When the last sample was taken, and the counters of this app and of the server then.
    sampled_at: Duration,
    own_stats: AmbitStats,
    server_stats: AmbitStats,
    peak_pending: u64,
    peak_store_lag: Option<Duration>,
}

pub(crate) fn sample(
    mut history: ResMut<History>,
    stats: Res<AmbitStats>,
    link: Res<OverlayEnd>,
    time: Res<Time<Real>>,
) {
    history.peak_pending = history.peak_pending.max(stats.actions_pending);
    let store_lag = link.state().stats.as_ref().and_then(|server| server.store_lag);
    history.peak_store_lag = history.peak_store_lag.max(store_lag);
    let elapsed = time.elapsed() - history.sampled_at;
    if elapsed < INTERVAL {
        return;
    }
    history.sampled_at = time.elapsed();
    let before = std::mem::replace(&mut history.own_stats, stats.clone());
    let rate = |count: fn(&AmbitStats) -> u64| {
        count(&stats).saturating_sub(count(&before)) as f64 / elapsed.as_secs_f64()
    };
    let server = link.state().stats.clone();
    let earlier = std::mem::replace(&mut history.server_stats, server.clone().unwrap_or_default());
    let growth = |count: fn(&AmbitStats) -> u64| {
        count(&history.server_stats).saturating_sub(count(&earlier)) as f64
    };
    let share = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 1.0 };
    // A game's own transport counts no wire bytes, and then the payload is the best figure there is.
    let sample = Sample {
        kilobytes_in: rate(|stats| stats.wire_bytes_received)
            .max(rate(|stats| stats.payload_bytes_received))
            / 1e3,
        kilobytes_out: rate(|stats| stats.wire_bytes_sent)
            .max(rate(|stats| stats.payload_bytes_sent))
            / 1e3,
        round_ms: server.map(|server| server.round_time.as_secs_f64() * 1e3),
        fidelity: share(
            growth(|stats| stats.consistent_client_rounds),
            growth(|stats| stats.client_rounds),
        ),
        clarity: share(
            growth(|stats| stats.updates_in_time),
            growth(|stats| stats.updates_in_time + stats.updates_late),
        ),
        missed_bounds: growth(|stats| stats.deferred_updates) / elapsed.as_secs_f64(),
        store_lag_ms: history.peak_store_lag.take().map(|lag| lag.as_secs_f64() * 1e3),
        peak_pending: std::mem::take(&mut history.peak_pending) as f64,
        reconciliations: rate(|stats| stats.reconciliations),
    };
    if history.samples.len() == SAMPLES {
        history.samples.pop_front();
    }
    history.samples.push_back(sample);
}

impl History {
    pub fn show(&self, ui: &mut Ui) {
        let last = self.samples.back().copied().unwrap_or_default();
        let color = |index| zone_color(Some(index));
        ui.columns(2, |columns| {
            let title = format!("kB/s {:.1} in, {:.1} out", last.kilobytes_in, last.kilobytes_out);
            self.plot(
                &mut columns[0],
                0,
                title,
                &[
                    (color(0), |sample| sample.kilobytes_in),
                    (color(3), |sample| sample.kilobytes_out),
                ],
            );
            let title = last
                .round_ms
                .map_or("round time: server only".into(), |ms| format!("round time {ms:.2} ms"));
            self.plot(
                &mut columns[1],
                1,
                title,
                &[(color(1), |sample| sample.round_ms.unwrap_or_default())],
            );
        });
        ui.columns(2 + usize::from(last.store_lag_ms.is_some()), |columns| {
            let title = format!("pending {}", last.peak_pending);
            self.plot(&mut columns[0], 2, title, &[(color(4), |sample| sample.peak_pending)]);
            let title = format!("reconciled {}", self.own_stats.reconciliations);
            self.plot(&mut columns[1], 3, title, &[(color(2), |sample| sample.reconciliations)]);
            if let Some(lag) = last.store_lag_ms {
                let title = format!("store lag {lag:.0} ms");
                self.plot(
                    &mut columns[2],
                    7,
                    title,
                    &[(color(3), |sample| sample.store_lag_ms.unwrap_or_default())],
                );
            }
        });
    }

    /// How the server has served all its remote clients.
    pub fn show_service(&self, ui: &mut Ui) {
        let Some(last) = self.samples.back() else { return };
        let color = |index| zone_color(Some(index));
        ui.columns(3, |columns| {
            self.plot(
                &mut columns[0],
                4,
                format!("fidelity {:.0}%", last.fidelity * 100.0),
                &[(color(0), |sample| sample.fidelity)],
            );
            self.plot(
                &mut columns[1],
                5,
                format!("clarity {:.0}%", last.clarity * 100.0),
                &[(color(1), |sample| sample.clarity)],
            );
            self.plot(
                &mut columns[2],
                6,
                format!("missed {:.0}/s", last.missed_bounds),
                &[(color(2), |sample| sample.missed_bounds)],
            );
        });
    }

    fn plot(&self, ui: &mut Ui, id: usize, title: String, lines: &[(Color32, fn(&Sample) -> f64)]) {
        ui.label(title);
        Plot::new(("ambit_plot", id))
            .height(44.0)
            .min_size([0.0, 0.0].into())
            .show_axes(false)
            .show_grid(false)
            .allow_zoom(false)
            .allow_drag(false)
            .allow_scroll(false)
            .allow_boxed_zoom(false)
            .include_x(-(SAMPLES as f64) * INTERVAL.as_secs_f64())
            .include_y(0.0)
            .include_y(0.5)
            .show(ui, |plot| {
                for (color, value) in lines {
                    let newest_first = self.samples.iter().rev().enumerate();
                    let points: PlotPoints = newest_first
                        .map(|(age, sample)| {
                            [-(age as f64) * INTERVAL.as_secs_f64(), value(sample)]
                        })
                        .collect();
                    plot.line(Line::new("", points).color(*color).fill(0.0).fill_alpha(0.15));
                }
            });
    }
}
