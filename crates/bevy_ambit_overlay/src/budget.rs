//! The server's budgets and scheduler, and how well they serve the zones.

use bevy_ambit::inspect::overlay_support::{Budgets, SchedulerChoice};
use bevy_egui::egui::{ProgressBar, Slider, SliderClamping, Ui};

use crate::{
    link::ServerLink,
    plots::History,
    scene::Scene,
    style::{label, zone_color},
};

const SCHEDULERS: [(&str, SchedulerChoice); 3] = [
    ("earliest deadline", SchedulerChoice::EarliestDeadline),
    ("max job count", SchedulerChoice::MaxJobCount),
    ("max profit", SchedulerChoice::MaxProfit),
];

pub(crate) fn show(ui: &mut Ui, scene: &Scene, history: &History, link: &ServerLink) {
    let Some(server) = &scene.server else {
        ui.weak("Budgets, fidelity and clarity are on the server.");
        return;
    };
    let mut budgets = link.state().pending_budgets().unwrap_or(server.budgets);
    if ui.add_enabled_ui(scene.may_tune, |ui| edit_budgets(ui, &mut budgets)).inner {
        link.state().set_budgets(budgets);
    }

    history.show_service(ui);
    for standing in &server.standings {
        ui.horizontal(|ui| {
            let bar = ProgressBar::new(standing.clarity).fill(zone_color(Some(standing.zone)));
            ui.add(bar.desired_width(82.0).desired_height(8.0).corner_radius(2));
            let has = standing.clarity * 100.0;
            let needs = (1.0 - standing.fuzziness) * 100.0;
            let text = format!(
                "zone {} clarity {has:.0}%, needs {needs:.0}%",
                standing.zone.saturating_add(1)
            );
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

/// Returns whether they have changed.
fn edit_budgets(ui: &mut Ui, budgets: &mut Budgets) -> bool {
    let mut changed = edit_budget(ui, "a client", &mut budgets.client, 2_000, 1_000_000);
    changed |= edit_budget(ui, "the server", &mut budgets.server, 100_000, 1_000_000_000);
    ui.horizontal(|ui| {
        for (name, scheduler) in SCHEDULERS {
            changed |= ui.selectable_value(&mut budgets.scheduler, scheduler, name).changed();
        }
    });
    changed
}

/// A checkbox for whether there is a budget, and a slider for it. Returns whether it changed.
fn edit_budget(ui: &mut Ui, name: &str, budget: &mut Option<u64>, initial: u64, max: u64) -> bool {
    let before = *budget;
    let mut enabled = budget.is_some();
    let mut rate = budget.unwrap_or(initial);
    ui.horizontal(|ui| {
        label(ui, |ui| ui.checkbox(&mut enabled, name));
        let slider =
            Slider::new(&mut rate, 100..=max).logarithmic(true).clamping(SliderClamping::Never);
        ui.spacing_mut().slider_width = 115.0;
        ui.add_enabled(enabled, slider.suffix(" B/s"));
    });
    *budget = enabled.then_some(rate);
    *budget != before
}
