//! Plots of the recent past.

use std::{collections::VecDeque, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_egui::egui::{Color32, Ui};
use egui_plot::{Line, Plot, PlotPoints};

use crate::{link::OverlayEnd, zone_color};

const INTERVAL: Duration = Duration::from_millis(500);
const SAMPLES: usize = 60;

#[derive(Clone, Copy, Default)]
struct Sample {
    kilobytes_in: f64,
    kilobytes_out: f64,
    /// `None` with no server in reach.
    round_ms: Option<f64>,
    most_pending: f64,
    reconciliations: f64,
}

#[derive(Resource, Default)]
pub(crate) struct History {
    samples: VecDeque<Sample>,
    last: (Duration, AmbitStats),
    most_pending: u64,
}

pub(crate) fn sample(
    mut history: ResMut<History>,
    stats: Res<AmbitStats>,
    link: Res<OverlayEnd>,
    time: Res<Time<Real>>,
) {
    history.most_pending = history.most_pending.max(stats.actions_pending);
    let elapsed = time.elapsed() - history.last.0;
    if elapsed < INTERVAL {
        return;
    }
    let (_, before) = std::mem::replace(&mut history.last, (time.elapsed(), stats.clone()));
    let rate = |count: fn(&AmbitStats) -> u64| {
        count(&stats).saturating_sub(count(&before)) as f64 / elapsed.as_secs_f64()
    };
    // A game's own transport counts no wire bytes, and then the payload is the best figure there is.
    let sample = Sample {
        kilobytes_in: rate(|s| s.wire_bytes_received).max(rate(|s| s.payload_bytes_received)) / 1e3,
        kilobytes_out: rate(|s| s.wire_bytes_sent).max(rate(|s| s.payload_bytes_sent)) / 1e3,
        round_ms: link
            .exchange()
            .stats
            .as_ref()
            .map(|server| server.round_time.as_secs_f64() * 1e3),
        most_pending: std::mem::take(&mut history.most_pending) as f64,
        reconciliations: rate(|s| s.reconciliations),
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
                &[(color(0), |s| s.kilobytes_in), (color(3), |s| s.kilobytes_out)],
            );
            let title = last
                .round_ms
                .map_or("round time: server only".into(), |ms| format!("round time {ms:.2} ms"));
            self.plot(&mut columns[1], 1, title, &[(color(1), |s| s.round_ms.unwrap_or_default())]);
            let title = format!("pending actions {}", last.most_pending);
            self.plot(&mut columns[0], 2, title, &[(color(4), |s| s.most_pending)]);
            let title = format!("reconciliations {}", self.last.1.reconciliations);
            self.plot(&mut columns[1], 3, title, &[(color(2), |s| s.reconciliations)]);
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
                        .map(|(age, s)| [-(age as f64) * INTERVAL.as_secs_f64(), value(s)])
                        .collect();
                    plot.line(Line::new("", points).color(*color).fill(0.0).fill_alpha(0.15));
                }
            });
    }
}
