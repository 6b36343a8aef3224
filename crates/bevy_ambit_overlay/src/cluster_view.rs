//! Shows a cluster: its partitions and their loads, replicas from across a border, and handoffs.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::{Cluster, ClusterStats, Region, ServerId, ServerState, ServerStatus};
use bevy_egui::{
    EguiContexts,
    egui::{self, Align2, Color32, FontId, ProgressBar, RichText, Stroke},
};

use crate::{
    camera::ViewCamera,
    link::{OverlayEnd, cluster::Handoff},
    scene::Scene,
    world_view::{Cameras, View},
};

const HANDOFF_SHOWN_FOR: Duration = Duration::from_millis(1_500);
/// Regions are drawn this far around the camera, in steps, since part of a side may be behind it.
const DRAWN_WITHIN: f32 = 4_000.0;
const STEPS_A_SIDE: usize = 32;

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
    let report = &mut link.state().cluster;
    report.is_read = true;
    let (Some(cluster), Ok(context)) = (&report.cluster, contexts.ctx_mut()) else { return };
    if let Some(view) = View::of(context, &cameras, &view_camera) {
        for server in &cluster.servers {
            for region in &server.regions {
                draw_region(&view, *region, server, server.id == cluster.me);
            }
        }
        for marker in &scene.markers {
            if let Some((server, at)) =
                report.foreign.get(&marker.id).zip(view.project(marker.position))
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
        for &Handoff { time, position, to } in &report.handoffs {
            let age = clock.now().saturating_sub(time).div_duration_f32(HANDOFF_SHOWN_FOR);
            if let Some(at) = view.project(position).filter(|_| age < 1.0) {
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
        .show(context, |ui| table(ui, cluster, &report.stats));
}

fn draw_region(view: &View, region: Region, server: &ServerStatus, is_home: bool) {
    // A 2D game's world is the xy plane, and a 3D game's ground is the xz plane.
    let flat = |point: Vec3| if view.is_2d { point.xy() } else { point.xz() };
    let project = |point: Vec2| {
        view.project(if view.is_2d { point.extend(0.0) } else { point.extend(0.0).xzy() })
    };
    let viewpoint = flat(view.transform.translation());
    let near = Rect::from_center_half_size(viewpoint, Vec2::splat(DRAWN_WITHIN));
    // Each side is drawn just inside its region, so that a border shows both its servers' colours.
    let rect =
        Rect { min: flat(region.min()), max: flat(region.max()) }.intersect(near).inflate(-1.0);
    if rect.is_empty() {
        return;
    }
    let corners = [rect.min, vec2(rect.max.x, rect.min.y), rect.max, vec2(rect.min.x, rect.max.y)];
    let point = |step: usize| {
        let side = step / STEPS_A_SIDE;
        let along = (step % STEPS_A_SIDE) as f32 / STEPS_A_SIDE as f32;
        project(corners[side].lerp(corners[(side + 1) % 4], along))
    };
    let color = color(server.id);
    view.outline(
        &Vec::from_iter((0..4 * STEPS_A_SIDE).map(point)),
        color,
        color.gamma_multiply(if is_home { 0.05 } else { 0.02 }),
    );

    // The label goes at the nearest point, a little way in.
    let nearest = viewpoint.clamp(rect.min, rect.max);
    if let Some((at, centre)) =
        project(nearest).zip(project(rect.center())).filter(|_| nearest != viewpoint)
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
            for title in ["", "players", "replicas", "handoffs"] {
                ui.label(title);
            }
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
                if let Some(stats) = stats.get(&server.id) {
                    ui.label(stats.replicas.to_string());
                    ui.label(stats.handoffs.to_string());
                }
                ui.end_row();
            }
        });
    });
    ui.weak("A square marks another server's entity.\nA spreading ring marks a handoff.");
}
