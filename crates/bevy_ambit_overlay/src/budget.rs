//! The server's budgets and scheduler, and how well they serve the zones.

use std::mem::discriminant;

use bevy_ambit::prelude::*;
use bevy_egui::egui::{ProgressBar, Slider, SliderClamping, Ui};

use crate::{link::ServerLink, plots::History, scene::Scene, zone_color, zone_editor::label};

const SCHEDULERS: [(&str, Scheduler); 3] = [
    ("earliest deadline", Scheduler::EarliestDeadline),
    ("max job count", Scheduler::MaxJobCount),
    ("max profit", Scheduler::MaxProfit),
];

/// The settings that this panel changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rationing {
    client: Option<u64>,
    server: Option<u64>,
    scheduler: Scheduler,
}

impl Rationing {
    pub fn of(settings: &AmbitSettings) -> Self {
        Self {
            client: settings.client_budget,
            server: settings.server_budget,
            scheduler: settings.scheduler,
        }
    }

    pub fn apply_to(self, settings: &mut AmbitSettings) {
        (settings.client_budget, settings.server_budget) = (self.client, self.server);
        settings.scheduler = self.scheduler;
    }
}

pub(crate) fn show(ui: &mut Ui, scene: &Scene, history: &History, link: &ServerLink) {
    let Some(server) = &scene.server else {
        ui.weak("Budgets, fidelity and clarity are on the server.");
        return;
    };
    let mut rationing = link.exchange().rationing().unwrap_or(server.rationing);
    let mut changed = edit_budget(ui, "a client", &mut rationing.client, 2_000, 1_000_000);
    changed |= edit_budget(ui, "the server", &mut rationing.server, 100_000, 1_000_000_000);
    ui.horizontal(|ui| {
        for (name, scheduler) in SCHEDULERS {
            let is_chosen = discriminant(&scheduler) == discriminant(&rationing.scheduler);
            if ui.selectable_label(is_chosen, name).clicked() {
                (rationing.scheduler, changed) = (scheduler, true);
            }
        }
    });
    if changed {
        link.exchange().ration(rationing);
    }

    history.show_service(ui);
    for standing in &server.standings {
        ui.horizontal(|ui| {
            let bar = ProgressBar::new(standing.clarity).fill(zone_color(Some(standing.zone)));
            ui.add(bar.desired_width(82.0).desired_height(8.0).corner_radius(2));
            let (has, needs) = (standing.clarity * 100.0, (1.0 - standing.fuzziness) * 100.0);
            let text = format!("zone {} clarity {has:.0}%, needs {needs:.0}%", standing.zone + 1);
            if standing.is_consistent() {
                ui.label(text)
            } else {
                ui.colored_label(ui.visuals().warn_fg_color, text)
            }
        });
    }
    if let Some(rate) = server.congested_rate {
        ui.colored_label(
            ui.visuals().warn_fg_color,
            format!("This link is congested, at {rate} B/s."),
        );
    }
    ui.separator();
}

/// A checkbox for whether there is a budget, and a slider for it. Returns whether it changed.
fn edit_budget(ui: &mut Ui, name: &str, budget: &mut Option<u64>, usual: u64, most: u64) -> bool {
    let (before, mut enabled, mut rate) = (*budget, budget.is_some(), budget.unwrap_or(usual));
    ui.horizontal(|ui| {
        label(ui, |ui| _ = ui.checkbox(&mut enabled, name));
        let slider =
            Slider::new(&mut rate, 100..=most).logarithmic(true).clamping(SliderClamping::Never);
        ui.spacing_mut().slider_width = 115.0;
        ui.add_enabled(enabled, slider.suffix(" B/s"));
    });
    *budget = enabled.then_some(rate);
    *budget != before
}
