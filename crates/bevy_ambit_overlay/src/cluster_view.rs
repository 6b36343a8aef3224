//! Shows a cluster: its partitions and their loads, replicas from across a border, and handoffs.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{border::place_of, prelude::*};
use bevy_ambit_cluster::{
    Cluster, ClusterStats, Foreign, HandingOff, Region, ServerId, ServerState, ServerStatus,
};
use bevy_egui::{
    EguiContexts,
    egui::{self, Align2, Color32, FontId, ProgressBar, RichText, Stroke},
};

use crate::{
    camera::ViewCamera,
    link::{OverlayEnd, ServerEnd},
    scene::Scene,
    world_view::{Cameras, View},
};

const HANDOFF_SHOWN_FOR: Duration = Duration::from_millis(1_500);
const MAX_HANDOFFS_SHOWN: usize = 256;
/// Regions are drawn this far around the camera, in steps, since part of a side may be behind it.
const DRAWN_WITHIN: f32 = 4_000.0;
const STEPS_A_SIDE: usize = 32;

/// What the linked servers have said.
#[derive(Default)]
pub(crate) struct Reports {
    /// As the server that has the overlay's client sees it.
    cluster: Option<Cluster>,
    foreign: HashMap<NetId, ServerId>,
    stats: BTreeMap<ServerId, ClusterStats>,
    /// When, where, and to whom.
    handoffs: VecDeque<(Duration, Vec3, ServerId)>,
    /// Whether the overlay has been drawn since `foreign` was listed.
    is_read: bool,
}

pub(crate) fn report(app: &mut App) {
    app.add_systems(Last, report_state).add_observer(|handoff: On<HandingOff>, world: &World| {
        let (link, now) = (world.resource::<ServerEnd>(), world.resource::<WorldClock>().now());
        let handoffs = &mut link.exchange().cluster.handoffs;
        handoffs.extend(place_of(world, handoff.entity).map(|at| (now, at, handoff.to)));
        handoffs.drain(..handoffs.len().saturating_sub(MAX_HANDOFFS_SHOWN));
    });
}

fn report_state(
    link: Res<ServerEnd>,
    cluster: Option<Res<Cluster>>,
    replicas: Query<(&NetId, &Foreign)>,
) {
    let exchange = &mut *link.exchange();
    let reports = &mut exchange.cluster;
    reports.stats.extend(cluster.iter().map(|it| (it.me, it.stats.clone())));
    if exchange.home == link.number && std::mem::take(&mut reports.is_read) {
        reports.cluster = cluster.map(|it| it.clone());
        reports.foreign = replicas.iter().map(|(id, foreign)| (*id, foreign.0)).collect();
        reports.stats.retain(|id, _| {
            reports.cluster.iter().flat_map(|it| &it.servers).any(|it| it.id == *id)
        });
    }
}

/// Steps by the golden angle, so that servers which joined one after another look unalike.
fn color(server: ServerId) -> Color32 {
    egui::ecolor::Hsva::new((server.0 as f32 * 0.618 + 0.95).fract(), 0.75, 0.95, 1.0).into()
}

pub(crate) fn show(
    mut contexts: EguiContexts,
    link: Res<OverlayEnd>,
    scene: Res<Scene>,
    view_camera: Res<ViewCamera>,
    clock: Res<WorldClock>,
    cameras: Cameras,
) {
    let reports = &mut link.exchange().cluster;
    reports.is_read = true;
    let (Some(cluster), Ok(context)) = (&reports.cluster, contexts.ctx_mut()) else { return };
    if let Some(view) = View::of(context, &cameras, &view_camera) {
        for server in &cluster.servers {
            server
                .regions
                .iter()
                .for_each(|region| draw_region(&view, *region, server, server.id == cluster.me));
        }
        for marker in &scene.markers {
            if let Some((server, at)) =
                reports.foreign.get(&marker.id).zip(view.project(marker.position))
            {
                let badge = egui::Rect::from_center_size(
                    at + egui::vec2(9.0, -9.0),
                    egui::Vec2::splat(7.0),
                );
                view.painter.rect(
                    badge,
                    1,
                    color(*server),
                    Stroke::new(1.0, Color32::BLACK),
                    egui::StrokeKind::Outside,
                );
            }
        }
        for &(time, at, to) in &reports.handoffs {
            let age = clock.now().saturating_sub(time).div_duration_f32(HANDOFF_SHOWN_FOR);
            if let Some(at) = view.project(at).filter(|_| age < 1.0) {
                view.painter.circle_stroke(
                    at,
                    12.0 + 24.0 * age,
                    Stroke::new(3.0, color(to).gamma_multiply(1.0 - age)),
                );
            }
        }
    }
    egui::Window::new(RichText::new("Cluster").size(14.0).strong())
        .id(egui::Id::new("ambit_cluster"))
        .pivot(Align2::LEFT_TOP)
        .default_pos(context.content_rect().left_top() + egui::vec2(8.0, 8.0))
        .resizable(false)
        .show(context, |ui| table(ui, cluster, &reports.stats));
}

fn draw_region(view: &View, region: Region, server: &ServerStatus, is_home: bool) {
    // A 2D game's world is the xy plane, and a 3D game's ground is the xz plane.
    let flat = |point: Vec3| if view.is_2d { point.xy() } else { point.xz() };
    let project = |point: Vec2| {
        view.project(if view.is_2d { point.extend(0.0) } else { point.extend(0.0).xzy() })
    };
    let eye = flat(view.transform.translation());
    let near = Rect::from_center_half_size(eye, Vec2::splat(DRAWN_WITHIN));
    // Each side is drawn just inside its region, so that a border shows both its servers' colours.
    let rect =
        Rect { min: flat(region.min()), max: flat(region.max()) }.intersect(near).inflate(-1.0);
    if rect.is_empty() {
        return;
    }
    let corners = [rect.min, vec2(rect.max.x, rect.min.y), rect.max, vec2(rect.min.x, rect.max.y)];
    let point = |step: usize| {
        let (side, along) =
            (step / STEPS_A_SIDE, (step % STEPS_A_SIDE) as f32 / STEPS_A_SIDE as f32);
        project(corners[side].lerp(corners[(side + 1) % 4], along))
    };
    let color = color(server.id);
    view.outline(
        &Vec::from_iter((0..4 * STEPS_A_SIDE).map(point)),
        color,
        color.gamma_multiply(if is_home { 0.05 } else { 0.02 }),
    );

    // The label goes at the nearest point, a little way in.
    let nearest = eye.clamp(rect.min, rect.max);
    if let Some((at, centre)) =
        project(nearest).zip(project(rect.center())).filter(|_| nearest != eye)
    {
        let label = format!("{} · {}", server.name, server.players);
        view.painter.text(
            at + (centre - at).normalized() * 60.0,
            Align2::CENTER_CENTER,
            label,
            FontId::proportional(14.0),
            color,
        );
    }
}

fn table(ui: &mut egui::Ui, cluster: &Cluster, stats: &BTreeMap<ServerId, ClusterStats>) {
    ui.visuals_mut().widgets.noninteractive.fg_stroke.color = Color32::from_gray(195);
    let most = cluster.servers.iter().map(|server| server.players).max().unwrap_or(0).max(1);
    egui::ScrollArea::vertical().max_height(240.0).show(ui, |ui| {
        egui::Grid::new("servers").spacing([22.0, 2.0]).show(ui, |ui| {
            ["", "players", "replicas", "handoffs"]
                .into_iter()
                .for_each(|title| _ = ui.label(title));
            ui.end_row();
            for server in &cluster.servers {
                let note = match server.state {
                    ServerState::Live if server.id == cluster.me => " (here)".into(),
                    ServerState::Live => String::new(),
                    state => format!(" ({state:?})").to_lowercase(),
                };
                ui.colored_label(color(server.id), format!("{}{note}", server.name));
                ui.horizontal(|ui| {
                    let load = ProgressBar::new(server.players as f32 / most as f32);
                    ui.add(
                        load.desired_width(50.0)
                            .desired_height(8.0)
                            .corner_radius(2)
                            .fill(color(server.id)),
                    );
                    ui.label(server.players.to_string());
                });
                let counts = stats
                    .get(&server.id)
                    .map(|it| [it.replicas, it.handoffs].map(|count| count.to_string()));
                counts.into_iter().flatten().for_each(|count| _ = ui.label(count));
                ui.end_row();
            }
        });
    });
    ui.weak("A square marks another server's entity.\nA spreading ring marks a handoff.");
}
