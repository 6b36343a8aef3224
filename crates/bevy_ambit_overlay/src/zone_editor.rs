//! Sliders that change a pivot's zones on the server.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{Service, inspect::overlay_support::ZoneEdit, prelude::*};
use bevy_egui::egui::{Slider, SliderClamping, Ui, emath::Numeric};

use crate::{
    link::ServerLink,
    saving::Saver,
    scene::Scene,
    style::{describe_bounds, label, zone_color},
};

/// For this many seconds after an edit the sliders show it, and not the server's echo, which lags.
const ECHO_TIME: f64 = 0.5;

/// Which of each zone's settings to show.
#[derive(Clone, Copy)]
pub(crate) enum Aspect {
    Bounds,
    Service,
}

#[derive(Default)]
pub(crate) struct ZoneEditor {
    pivot: usize,
    /// The view being edited. `None` is the one for every other class.
    class: Option<Class>,
    every_pivot: bool,
    /// The last edit, and its time.
    draft: Option<(ConsistencyZones, f64)>,
    /// The radius sliders' right end. It is fixed, since a range that followed the value would
    /// run away under the pointer.
    max_radius: Option<f32>,
    saver: Saver,
}

impl ZoneEditor {
    pub fn show(&mut self, ui: &mut Ui, scene: &Scene, link: &ServerLink, aspect: Aspect) {
        let Some(server) = scene.server.as_ref().filter(|server| !server.pivots.is_empty()) else {
            read_only(ui, scene);
            if let Some((_, zones)) = scene.pivots.first() {
                self.saver.show(ui, zones);
            }
            return;
        };
        if server.pivots.len() > 1 {
            ui.horizontal_wrapped(|ui| {
                for index in 0..server.pivots.len() {
                    if ui
                        .selectable_value(&mut self.pivot, index, format!("pivot {}", index + 1))
                        .changed()
                    {
                        self.draft = None;
                        self.max_radius = None;
                    }
                }
            });
        }
        let (pivot, _, on_server) = server.pivots.get(self.pivot).unwrap_or(&server.pivots[0]);
        let now = ui.input(|input| input.time);
        self.draft.take_if(|(_, edited)| now - *edited > ECHO_TIME);
        let current = self.draft.as_ref().map_or(on_server, |(draft, _)| draft).clone();

        let mut zones = self.pick_view(ui, &current).to_vec();
        let before = zones.clone();
        let widest = zones.iter().map(|zone| zone.radius).rfind(|radius| radius.is_finite());
        let max_radius = *self.max_radius.get_or_insert(widest.unwrap_or(100.0) * 2.5);
        for index in 0..zones.len() {
            let inner = index.checked_sub(1).map_or(0.0, |inner| zones[inner].radius);
            let outer = zones.get(index + 1).map_or(f32::MAX, |outer| outer.radius);
            ui.push_id(index, |ui| {
                if !scene.may_tune {
                    ui.disable();
                }
                match aspect {
                    Aspect::Bounds => {
                        edit_zone(ui, index, &mut zones[index], (inner, outer), max_radius)
                    }
                    Aspect::Service => edit_service(ui, index, &mut zones[index].service),
                }
            });
        }
        let widened = scene.may_tune
            && ui.checkbox(&mut self.every_pivot, "apply to every client's pivots").changed();

        self.saver.show(ui, &current);

        let mut edited = current;
        if (zones != before || widened) && edited.set_zones(self.class, zones).is_ok() {
            self.draft = Some((edited.clone(), now));
            link.state().edit_zones(ZoneEdit {
                pivot: (!self.every_pivot).then_some(*pivot),
                zones: edited,
            });
        }
    }

    fn pick_view<'a>(&mut self, ui: &mut Ui, zones: &'a ConsistencyZones) -> &'a [Zone] {
        if zones.views().next().is_some() {
            ui.horizontal_wrapped(|ui| {
                ui.selectable_value(&mut self.class, None, "other classes");
                for (class, view) in zones.views() {
                    if view.is_empty() {
                        ui.weak(format!("class {} hidden", class.0));
                    } else {
                        ui.selectable_value(
                            &mut self.class,
                            Some(class),
                            format!("class {}", class.0),
                        );
                    }
                }
            });
        }
        let chosen =
            zones.views().find(|(class, view)| Some(*class) == self.class && !view.is_empty());
        self.class = chosen.map(|(class, _)| class);
        chosen.map_or(zones.zones(), |(_, view)| view)
    }
}

fn read_only(ui: &mut Ui, scene: &Scene) {
    for (index, zone) in scene.pivots.iter().flat_map(|(_, zones)| zones.zones().iter().enumerate())
    {
        let text = format!(
            "zone {} within {:.0}: {}",
            index + 1,
            zone.radius,
            describe_bounds(zone.bounds)
        );
        ui.colored_label(zone_color(Some(index)), text);
    }
    ui.weak(if scene.pivots.is_empty() {
        "No pivot yet."
    } else {
        "Zones are changed on the server or host, or by a client that it allows."
    });
}

fn edit_zone(
    ui: &mut Ui,
    index: usize,
    zone: &mut Zone,
    (inner, outer): (f32, f32),
    max_radius: f32,
) {
    ui.horizontal(|ui| {
        label(ui, |ui| {
            ui.colored_label(zone_color(Some(index)), format!("zone {} radius", index + 1))
        });
        if zone.radius.is_infinite() {
            ui.label("everywhere");
        } else if ui
            .add(Slider::new(&mut zone.radius, 0.0..=max_radius).clamping(SliderClamping::Never))
            .changed()
        {
            let gap = max_radius / 500.0;
            zone.radius = zone.radius.min(outer - gap).max(inner + gap);
        }
    });
    let bounds = &mut zone.bounds;
    let mut millis = bounds.time.map(|time| time.as_millis() as u32);
    if edit_bound(ui, "time", &mut millis, 500, 5_000, " ms") {
        bounds.time = millis.map(|millis| Duration::from_millis(millis.into()));
    }
    edit_bound(ui, "sequence", &mut bounds.sequence, 10, 100, "");
    edit_bound(ui, "value", &mut bounds.value, 5.0, (max_radius / 8.0).round().max(10.0), "");
}

fn edit_service(ui: &mut Ui, index: usize, service: &mut Service) {
    let mut percent = (service.fuzziness * 100.0).round() as u32;
    let mut millis = service.latency.as_millis() as u64;
    let mut row = |name: &str, slider: Slider| {
        ui.horizontal(|ui| {
            label(ui, |ui| {
                ui.colored_label(zone_color(Some(index)), format!("{} {name}", index + 1))
            });
            ui.add(slider.clamping(SliderClamping::Edits)).changed()
        })
        .inner
    };
    if row("fuzziness", Slider::new(&mut percent, 0..=100).suffix(" %")) {
        service.fuzziness = percent as f32 / 100.0;
    }
    if row("latency", Slider::new(&mut millis, 0..=2_000).suffix(" ms")) {
        service.latency = Duration::from_millis(millis);
    }
}

/// A checkbox for whether there is a bound, and a slider for it. Returns whether it changed.
fn edit_bound<N: Numeric>(
    ui: &mut Ui,
    name: &str,
    bound: &mut Option<N>,
    initial: N,
    max: N,
    unit: &str,
) -> bool {
    let mut enabled = bound.is_some();
    let mut limit = bound.unwrap_or(initial);
    let mut changed = false;
    ui.horizontal(|ui| {
        label(ui, |ui| changed |= ui.checkbox(&mut enabled, name).changed());
        let slider =
            Slider::new(&mut limit, N::from_f64(0.0)..=max).clamping(SliderClamping::Never);
        changed |= ui.add_enabled(enabled, slider.suffix(unit)).changed();
    });
    *bound = enabled.then_some(limit);
    changed
}
