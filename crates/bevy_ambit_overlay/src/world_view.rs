//! Draws zones and markers over the game's world.
//!
//! It projects points through the game's camera and paints with egui, so it needs none of the
//! renderer's features and works the same in 2D and 3D.

use std::f32::consts::TAU;

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::Timeline};
use bevy_egui::{
    EguiContexts,
    egui::{self, Align2, Color32, FontId, Painter, Pos2, Shape, Stroke},
};

use crate::{
    camera::ViewCamera,
    scene::{Scene, Selection},
    style::{describe_bounds, zone_color},
};

const MARKER_RADIUS: f32 = 10.0;
/// A multiple of eight, so that a square's corners are among the points.
const OUTLINE_POINTS: usize = 96;

pub(crate) type Cameras<'w, 's> =
    Query<'w, 's, (&'static Camera, &'static GlobalTransform, Has<Camera2d>)>;

/// Projects the world through a camera, and paints over it.
pub(crate) struct View<'a> {
    camera: &'a Camera,
    pub transform: &'a GlobalTransform,
    pub is_2d: bool,
    pub painter: Painter,
}

pub(crate) fn draw(
    mut contexts: EguiContexts,
    scene: Res<Scene>,
    view_camera: Res<ViewCamera>,
    clock: Res<WorldClock>,
    mut selection: ResMut<Selection>,
    cameras: Cameras,
) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let Some(view) = View::of(context, &cameras, &view_camera) else { return };
    for (centre, zones) in &scene.pivots {
        view.zones(*centre, zones);
    }
    if let Some(server) = scene.server.as_ref().filter(|_| selection.show_masters) {
        for at in server.unseen.iter().filter_map(|place| view.project(place.at(clock.now()))) {
            view.cross(at, Color32::from_white_alpha(110));
        }
    }
    view.markers(&scene, &selection);

    let click = context
        .input(|input| input.pointer.primary_clicked().then(|| input.pointer.latest_pos())?);
    if let Some(click) = click.filter(|_| !context.is_pointer_over_egui()) {
        let distances = scene
            .markers
            .iter()
            .filter_map(|marker| Some((view.project(marker.position)?.distance(click), marker.id)));
        let nearest = distances.min_by(|a, b| a.0.total_cmp(&b.0));
        if let Some((_, id)) = nearest.filter(|(distance, _)| *distance < 3.0 * MARKER_RADIUS) {
            selection.selected = Some(id);
        }
    }
}

impl<'a> View<'a> {
    pub fn of(context: &egui::Context, cameras: &'a Cameras, chosen: &ViewCamera) -> Option<Self> {
        let (camera, transform, is_2d) = cameras.get(chosen.0?).ok()?;
        Some(Self {
            camera,
            transform,
            is_2d,
            painter: context.layer_painter(egui::LayerId::background()),
        })
    }

    pub fn project(&self, point: Vec3) -> Option<Pos2> {
        let point = if self.is_2d { point.with_z(self.transform.translation().z) } else { point };
        let on_screen = self.camera.world_to_viewport(self.transform, point).ok()?;
        Some(Pos2::new(on_screen.x, on_screen.y) / self.painter.ctx().zoom_factor())
    }

    fn zones(&self, centre: Vec3, zones: &ConsistencyZones) {
        let planes: &[(Vec3, Vec3)] = match zones.axes() {
            ZoneAxes::Xz => &[(Vec3::X, Vec3::Z)],
            ZoneAxes::Xyz if !self.is_2d => {
                &[(Vec3::X, Vec3::Z), (Vec3::X, Vec3::Y), (Vec3::Z, Vec3::Y)]
            }
            _ => &[(Vec3::X, Vec3::Y)],
        };
        let views = zones.views().map(|(class, view)| (format!("class {}: ", class.0), view));
        let all = std::iter::once((String::new(), zones.zones())).chain(views).flat_map(
            |(name, view)| {
                view.iter().enumerate().rev().map(move |(index, zone)| (name.clone(), index, zone))
            },
        );
        for (name, index, zone) in all.filter(|(_, _, zone)| zone.radius.is_finite()) {
            let color = zone_color(Some(index));
            for (nth, &(across, up)) in planes.iter().enumerate() {
                let point = |step: usize| {
                    let mut unit = Vec2::from_angle(step as f32 / OUTLINE_POINTS as f32 * TAU);
                    if zones.shape() == ZoneShape::Square {
                        unit /= unit.abs().max_element();
                    }
                    self.project(centre + (across * unit.x + up * unit.y) * zone.radius)
                };
                let outline: Vec<_> = (0..OUTLINE_POINTS).map(point).collect();
                // A solid zone is a ring on the ground and two fainter upright ones.
                if nth == 0 {
                    self.outline(&outline, color.gamma_multiply(0.75), color.gamma_multiply(0.035));
                    if let Some(top) = outline.iter().flatten().min_by(|a, b| a.y.total_cmp(&b.y)) {
                        let rule = match zone.timeline {
                            Timeline::Predicted => "predicted".into(),
                            Timeline::Interpolated => "interpolated".into(),
                            _ => describe_bounds(zone.bounds),
                        };
                        let label = format!("{name}{rule}");
                        let at = *top + egui::vec2(0.0, 7.0);
                        self.painter.text(
                            at,
                            Align2::CENTER_TOP,
                            label,
                            FontId::proportional(12.0),
                            color,
                        );
                    }
                } else {
                    self.outline(&outline, color.gamma_multiply(0.25), Color32::TRANSPARENT);
                }
            }
        }
    }

    /// Points behind the camera are `None`, and leave gaps.
    pub fn outline(&self, points: &[Option<Pos2>], line: Color32, fill: Color32) {
        let stroke = Stroke::new(1.5, line);
        if let Some(whole) = points.iter().copied().collect::<Option<Vec<_>>>() {
            self.painter.add(Shape::convex_polygon(whole.clone(), fill, Stroke::NONE));
            self.painter.add(Shape::closed_line(whole, stroke));
            return;
        }
        for (from, to) in points.iter().zip(points.iter().cycle().skip(1)) {
            if let (Some(from), Some(to)) = (from, to) {
                self.painter.line_segment([*from, *to], stroke);
            }
        }
    }

    fn markers(&self, scene: &Scene, selection: &Selection) {
        for marker in &scene.markers {
            let Some(at) = self.project(marker.position) else { continue };
            let color = zone_color(marker.zone_index());
            self.painter.circle_stroke(at, MARKER_RADIUS, Stroke::new(2.0, color));
            if selection.show_masters
                && let Some(master) = marker.on_server.and_then(|(_, master)| self.project(master))
                && master.distance(at) > 1.5
            {
                self.painter.line_segment([at, master], Stroke::new(1.0, color));
                self.cross(master, Color32::WHITE);
            }
            if selection.selected == Some(marker.id) {
                self.painter.circle_stroke(
                    at,
                    MARKER_RADIUS + 4.0,
                    Stroke::new(1.0, Color32::WHITE),
                );
                let above = at - egui::vec2(0.0, MARKER_RADIUS + 6.0);
                self.painter.text(
                    above,
                    Align2::CENTER_BOTTOM,
                    marker.id,
                    FontId::proportional(12.0),
                    Color32::WHITE,
                );
            }
        }
    }

    pub fn cross(&self, at: Pos2, color: Color32) {
        for arm in [egui::vec2(3.0, 0.0), egui::vec2(0.0, 3.0)] {
            self.painter.line_segment([at - arm, at + arm], Stroke::new(1.0, color));
        }
    }
}
