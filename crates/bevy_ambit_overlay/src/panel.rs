//! The overlay's window.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_egui::{
    EguiContexts,
    egui::{self, CollapsingHeader, Color32, ProgressBar, Slider, SliderClamping, Ui},
};

use crate::{
    action_table, budget,
    link::OverlayEnd,
    plots::History,
    scene::{Marker, Scene, Selection},
    settings::Overlay,
    style::{describe_bounds, zone_color},
    tick_view::TickPanel,
    zone_editor::{Aspect, ZoneEditor},
};

const WIDTH: f32 = 310.0;
const MARGIN: f32 = 8.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Tab {
    #[default]
    Zones,
    Budget,
    Actions,
    Ticks,
}

pub(crate) fn show(
    mut contexts: EguiContexts,
    mut editor: Local<ZoneEditor>,
    mut tab: Local<Tab>,
    mut selection: ResMut<Selection>,
    mut simulated: ResMut<SimulatedLink>,
    scene: Res<Scene>,
    history: Res<History>,
    link: Res<OverlayEnd>,
    overlay: Res<Overlay>,
    role: Res<Role>,
    stats: Res<AmbitStats>,
    mut tick_panel: TickPanel,
) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let screen = context.content_rect();
    egui::Window::new(
        egui::RichText::new(format!("Ambit ({:?} hides)", overlay.key)).size(14.0).strong(),
    )
    .id(egui::Id::new("ambit_overlay"))
    .pivot(egui::Align2::RIGHT_TOP)
    .default_pos(screen.right_top() + egui::vec2(-MARGIN, MARGIN))
    .default_size([WIDTH, screen.height() - 2.0 * MARGIN])
    .vscroll(true)
    .show(context, |ui| {
        ui.visuals_mut().widgets.noninteractive.fg_stroke.color = Color32::from_gray(195);
        ui.spacing_mut().slider_width = 150.0;
        ui.spacing_mut().item_spacing.y = 2.0;
        summary(ui, *role, &scene, &stats, &mut selection);
        // These are tabs, since a small window has no room for them all.
        ui.horizontal(|ui| {
            let ticks = tick_panel.has_ticks().then_some(Tab::Ticks);
            for choice in [Tab::Zones, Tab::Budget, Tab::Actions].into_iter().chain(ticks) {
                ui.selectable_value(&mut *tab, choice, format!("{choice:?}"));
            }
        });
        match *tab {
            Tab::Zones => editor.show(ui, &scene, &link, Aspect::Bounds),
            Tab::Budget => {
                budget::show(ui, &scene, &history, &link);
                editor.show(ui, &scene, &link, Aspect::Service);
            }
            Tab::Ticks => tick_panel.show(ui, &scene),
            Tab::Actions => {
                let server = link.state().stats.clone();
                action_table::show(ui, &stats, server.as_ref());
            }
        }
        section(ui, "Selected entity", |ui| {
            match scene.markers.iter().find(|marker| Some(marker.id) == selection.selected) {
                Some(marker) => selected(ui, marker),
                None => {
                    ui.weak("Click a ringed entity.");
                }
            }
        });
        let title =
            if role.is_serving() { "Simulated link to remote clients" } else { "Simulated link" };
        section(ui, title, |ui| link_sliders(ui, &mut simulated.conditions));
        section(ui, "Last 30 seconds", |ui| history.show(ui));
    });
}

fn section(ui: &mut Ui, title: &str, body: impl FnOnce(&mut Ui)) {
    CollapsingHeader::new(egui::RichText::new(title).strong())
        .default_open(true)
        .show_unindented(ui, body);
}

fn summary(ui: &mut Ui, role: Role, scene: &Scene, stats: &AmbitStats, selection: &mut Selection) {
    let mut facts = vec![format!("{role:?}"), format!("replicas {}", scene.markers.len())];
    if let Some(server) = &scene.server {
        facts.push(format!("clients {}", server.clients.len()));
    }
    if role == Role::Client {
        facts.push(format!("ping {} ms", stats.round_trip.as_millis()));
    }
    ui.label(facts.join(" · "));
    let Some(server) = &scene.server else { return };
    ui.horizontal(|ui| {
        ui.checkbox(&mut selection.show_masters, "show masters as +");
        if scene.shows_any_client {
            let name = |&(client, player): &(Entity, Option<PlayerId>)| match player {
                Some(player) => format!("player {}", player.0),
                None => format!("client {client}"),
            };
            let subject = server.clients.iter().find(|(client, _)| Some(*client) == server.subject);
            let shown = subject.map_or("no clients".into(), name);
            egui::ComboBox::from_id_salt("client").selected_text(shown).show_ui(ui, |ui| {
                if !role.is_serving() {
                    ui.selectable_value(&mut selection.client, None, "this client");
                }
                for client in &server.clients {
                    ui.selectable_value(&mut selection.client, Some(client.0), name(client));
                }
            });
        }
    });
    if !scene.may_tune {
        ui.weak("The server lets this client read, but not tune.");
    }
}

fn selected(ui: &mut Ui, marker: &Marker) {
    let color = zone_color(marker.zone_index());
    let place = marker
        .zone_index()
        .map_or("beyond the edge".into(), |index| format!("in zone {}", index + 1));
    let Some((status, master)) = marker.on_server else {
        let bounds = marker.zone.map(|(_, bounds)| format!(": {}", describe_bounds(bounds)));
        ui.colored_label(color, format!("{} {place}{}", marker.id, bounds.unwrap_or_default()));
        ui.label(format!(
            "Last change arrived {:.1} s ago.",
            marker.since_update.unwrap_or_default().as_secs_f32()
        ));
        ui.weak("Only the server knows what it has missed since.");
        return;
    };
    let error = master.distance(marker.position);
    ui.colored_label(color, format!("{} {place}, {error:.1} units from its master", marker.id));
    let stale = status.staleness;
    let bounds = status.bounds;
    let millis = |time: Duration| time.as_secs_f32() * 1e3;
    gauge(ui, color, "time", millis(stale.time), bounds.time.map(millis), " ms", 0);
    gauge(
        ui,
        color,
        "sequence",
        stale.sequence as f32,
        bounds.sequence.map(|ticks| ticks as f32),
        " ticks",
        0,
    );
    gauge(ui, color, "value", stale.value, bounds.value, "", 1);
}

fn gauge(
    ui: &mut Ui,
    color: Color32,
    name: &str,
    stale: f32,
    bound: Option<f32>,
    unit: &str,
    digits: usize,
) {
    let (share, text) = match bound {
        Some(bound) => (
            stale / bound.max(f32::EPSILON),
            format!("{name}: {stale:.digits$} of {bound:.digits$}{unit}"),
        ),
        None => (0.0, format!("{name}: {stale:.digits$}{unit}, no bound")),
    };
    ui.horizontal(|ui| {
        ui.add(
            ProgressBar::new(share)
                .desired_width(120.0)
                .desired_height(8.0)
                .corner_radius(2)
                .fill(color),
        );
        ui.label(text);
    });
}

fn link_sliders(ui: &mut Ui, conditions: &mut LinkConditions) {
    let mut millis = conditions.round_trip.as_millis() as u64;
    let latency = Slider::new(&mut millis, 0..=1_000).clamping(SliderClamping::Edits);
    if ui.add(latency.suffix(" ms").text("round trip")).changed() {
        conditions.round_trip = Duration::from_millis(millis);
    }
    let mut percent = (conditions.loss * 100.0).round() as u32;
    let loss = Slider::new(&mut percent, 0..=50).clamping(SliderClamping::Edits);
    if ui.add(loss.suffix(" %").text("loss")).changed() {
        conditions.loss = percent as f32 / 100.0;
    }
}
