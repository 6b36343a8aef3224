//! Colours, wording and layout that several views share.

use bevy_ambit::Bounds;
use bevy_egui::egui::{self, Color32, Ui};

/// The colour of a zone by its index, or of what no zone holds.
pub(crate) fn zone_color(zone: Option<usize>) -> Color32 {
    // Neighbours differ in lightness too, for those who cannot tell the hues apart.
    const COLORS: [Color32; 5] = [
        Color32::from_rgb(84, 224, 176),
        Color32::from_rgb(255, 200, 87),
        Color32::from_rgb(240, 110, 150),
        Color32::from_rgb(120, 170, 255),
        Color32::from_rgb(200, 150, 255),
    ];
    zone.map_or(Color32::GRAY, |zone| COLORS[zone % COLORS.len()])
}

/// A zone's bounds in a few words.
pub(crate) fn describe_bounds(bounds: Bounds) -> String {
    let parts = [
        bounds.time.map(|time| format!("{} ms", time.as_millis())),
        bounds.sequence.map(|ticks| format!("{ticks} ticks")),
        bounds.value.map(|value| format!("value {value:.1}")),
    ];
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    if parts.is_empty() { "every change".into() } else { parts.join(" · ") }
}

/// Gives labels one width, so that the sliders line up.
pub(crate) fn label<R>(ui: &mut Ui, contents: impl FnOnce(&mut Ui) -> R) {
    let size = egui::vec2(82.0, ui.spacing().interact_size.y);
    ui.allocate_ui_with_layout(size, egui::Layout::left_to_right(egui::Align::Center), |ui| {
        ui.set_min_size(size);
        contents(ui);
    });
}
