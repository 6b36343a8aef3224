//! What has become of actions: this app's by level, and the server's queue, closures and locks.

use bevy_ambit::prelude::*;
use bevy_egui::egui::{Grid, Ui};

pub(crate) fn show(ui: &mut Ui, own: &AmbitStats, server: Option<&AmbitStats>) {
    Grid::new("levels").striped(true).show(ui, |ui| {
        for title in ["level", "sent", "confirmed", "corrected", "rejected"] {
            ui.strong(title);
        }
        ui.end_row();
        for level in Level::ALL {
            let counts = own.level(level);
            ui.label(format!("{level:?}").to_lowercase());
            ui.label(counts.submitted.to_string());
            for count in [counts.confirmed, counts.corrected, counts.rejected] {
                ui.label(if level == Level::None { "–".into() } else { count.to_string() });
            }
            ui.end_row();
        }
    });
    ui.separator();
    let Some(server) = server else {
        ui.weak("The queue, closures and locks are on the server.");
        return;
    };
    let closures = server.closures.max(1) as f64;
    let micros = server.closure_time.as_secs_f64() * 1e6;
    let rows = [
        (
            "clients",
            format!(
                "{} applied; {} rejected",
                server.remote_actions_applied, server.remote_actions_rejected
            ),
        ),
        ("queue", format!("{} waiting", server.actions_queued)),
        (
            "closures",
            format!(
                "{}; mean {:.1} actions, {:.0} µs",
                server.closures,
                server.closure_actions as f64 / closures,
                micros / closures
            ),
        ),
        ("pushed", server.actions_pushed.to_string()),
        ("dropped", format!("{}; {} shed", server.actions_dropped, server.actions_shed)),
        ("evaluated", format!("{} by the server", server.actions_evaluated)),
        ("audited", format!("{}; {} wrong", server.actions_audited, server.evaluation_mismatches)),
        ("locks", format!("{} keys", server.locked_keys)),
    ];
    Grid::new("server").show(ui, |ui| {
        for (name, value) in rows {
            ui.strong(name);
            ui.label(value);
            ui.end_row();
        }
    });
}
