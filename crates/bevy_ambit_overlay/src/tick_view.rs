//! For a game with ticks: each entity's timeline, the server's poses, rollbacks, the input buffer and rewound shapes.

use std::{collections::VecDeque, f32::consts::TAU};

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_ambit::ticks::{CurrentTimeline, Hitbox, Misprediction, TickStats, Timeline, WorldTick};
use bevy_egui::{
    EguiContexts,
    egui::{self, Align2, Color32, FontId, Stroke, Ui},
};

use crate::{
    camera::ViewCamera,
    scene::Scene,
    world_view::{Cameras, View},
};

const PREDICTED: Color32 = Color32::from_rgb(84, 224, 176);
const INTERPOLATED: Color32 = Color32::from_rgb(255, 200, 87);
const REWOUND: Color32 = Color32::from_rgb(255, 96, 96);
const LISTED_ROLLBACKS: usize = 5;
/// A multiple of four, so that each corner of a hitbox has as many.
const OUTLINE_POINTS: usize = 24;

#[derive(Resource)]
pub(crate) struct TickView {
    shows_timelines: bool,
    shows_rewound: bool,
    /// Newest first.
    rollbacks: VecDeque<Misprediction>,
}

pub(crate) fn plugin(app: &mut App) {
    app.insert_resource(TickView {
        shows_timelines: true,
        shows_rewound: true,
        rollbacks: VecDeque::new(),
    })
    .add_observer(|wrong: On<Misprediction>, mut view: ResMut<TickView>| {
        view.rollbacks.push_front(wrong.clone());
        view.rollbacks.truncate(LISTED_ROLLBACKS);
    });
}

/// The panel's tab.
#[derive(SystemParam)]
pub(crate) struct TickPanel<'w, 's> {
    view: ResMut<'w, TickView>,
    stats: Option<Res<'w, TickStats>>,
    tick: Option<Res<'w, WorldTick>>,
    timelines: Query<'w, 's, &'static CurrentTimeline, Without<ChildOf>>,
}

impl TickPanel<'_, '_> {
    pub fn has_ticks(&self) -> bool {
        self.stats.is_some()
    }

    pub fn show(&mut self, ui: &mut Ui, scene: &Scene) {
        let Some((stats, tick)) = self.stats.as_ref().zip(self.tick.as_ref()) else { return };
        let count =
            |wanted| self.timelines.iter().filter(|timeline| timeline.get() == wanted).count();
        let (predicted, interpolated) = (count(Timeline::Predicted), count(Timeline::Interpolated));
        ui.label(format!("tick {}", tick.get()));
        ui.colored_label(
            PREDICTED,
            format!("P: {predicted} predicted, {} ticks ahead", stats.ticks_ahead),
        );
        ui.colored_label(
            INTERPOLATED,
            format!(
                "I: {interpolated} interpolated, {:.1} ticks behind",
                stats.interpolation_delay
            ),
        );
        ui.label(format!(
            "{} dead reckoned",
            scene.markers.len().saturating_sub(predicted + interpolated)
        ));
        ui.checkbox(
            &mut self.view.shows_timelines,
            "show timelines, and the server's pose as a square",
        );
        ui.checkbox(&mut self.view.shows_rewound, "show rewound shapes in red");
        ui.separator();
        ui.label(format!("inputs waiting on the server: {}", stats.buffered_inputs));
        if let Some(server) = scene.server.as_ref().and_then(|server| server.tick_stats.as_ref()) {
            ui.label(format!(
                "all clients: {} missed, {} dropped, {} rewinds capped",
                server.missed_inputs, server.dropped_inputs, server.clamped_rewinds
            ));
        }
        ui.separator();
        ui.label(format!(
            "{} rollbacks, {} ticks replayed, {} resets",
            stats.rollbacks, stats.replayed_ticks, stats.resets
        ));
        for wrong in &self.view.rollbacks {
            let entity = wrong.entity.map(|entity| format!(" of {entity}")).unwrap_or_default();
            let amount =
                wrong.difference.map(|amount| format!(" by {amount:.3}")).unwrap_or_default();
            ui.weak(format!("tick {}: {}{entity}{amount}", wrong.tick, ShortName(wrong.name)));
        }
    }
}

pub(crate) fn draw(
    mut contexts: EguiContexts,
    (scene, settings, view_camera): (Res<Scene>, Res<TickView>, Res<ViewCamera>),
    replicas: Query<(&CurrentTimeline, &GlobalTransform), Without<ChildOf>>,
    cameras: Cameras,
) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let Some(view) = View::of(context, &cameras, &view_camera) else { return };
    for (timeline, drawn) in replicas.iter().filter(|_| settings.shows_timelines) {
        draw_timeline(&view, timeline, drawn.translation());
    }
    for (transform, hitbox) in
        scene.server.iter().flat_map(|server| &server.rewound).filter(|_| settings.shows_rewound)
    {
        match hitbox {
            Some(hitbox) => draw_hitbox(&view, transform, hitbox),
            None => view
                .project(transform.translation)
                .into_iter()
                .for_each(|at| view.cross(at, REWOUND)),
        }
    }
}

fn draw_timeline(view: &View, timeline: &CurrentTimeline, drawn: Vec3) {
    let Some(at) = view.project(drawn) else { return };
    let is_predicted = timeline.get() == Timeline::Predicted;
    let (letter, color) = if is_predicted { ("P", PREDICTED) } else { ("I", INTERPOLATED) };
    view.painter.text(
        at + egui::vec2(12.0, -6.0),
        Align2::LEFT_BOTTOM,
        letter,
        FontId::monospace(12.0),
        color,
    );
    if is_predicted
        && let Some(on_server) =
            timeline.on_server().and_then(|pose| view.project(pose.translation))
    {
        let stroke = Stroke::new(1.0, color);
        view.painter.line_segment([at, on_server], stroke);
        view.painter.rect_stroke(
            egui::Rect::from_center_size(on_server, egui::Vec2::splat(8.0)),
            0.0,
            stroke,
            egui::StrokeKind::Middle,
        );
    }
}

/// Draws its outline in its own xy plane, and in 3D in the other two as well.
fn draw_hitbox(view: &View, transform: &Transform, hitbox: &Hitbox) {
    let planes = [(Vec3::X, Vec3::Y), (Vec3::X, Vec3::Z), (Vec3::Z, Vec3::Y)];
    for (across, up) in planes.into_iter().take(if view.is_2d { 1 } else { 3 }) {
        let point = |step: usize| {
            let unit = Vec2::from_angle((step as f32 + 0.5) / OUTLINE_POINTS as f32 * TAU);
            let corner = (across * unit.x.signum() + up * unit.y.signum()) * hitbox.half_size();
            view.project(
                transform
                    .transform_point(corner + (across * unit.x + up * unit.y) * hitbox.radius()),
            )
        };
        view.outline(
            &Vec::from_iter((0..OUTLINE_POINTS).map(point)),
            REWOUND,
            Color32::TRANSPARENT,
        );
    }
}
