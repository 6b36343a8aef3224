//! Saves zones in the form that `ConsistencyZones::load` reads.

use std::{
    fs::File,
    io::{ErrorKind, Write},
};

use bevy_ambit::ConsistencyZones;
use bevy_egui::egui::{Color32, TextEdit, Ui};

pub(crate) struct Saver {
    path: String,
    /// The result of the last save: the file's full name, or why it was not written.
    result: Option<std::io::Result<String>>,
}

impl Default for Saver {
    fn default() -> Self {
        Self { path: "zones.toml".into(), result: None }
    }
}

impl Saver {
    pub fn show(&mut self, ui: &mut Ui, zones: &ConsistencyZones) {
        // A page has no files.
        if cfg!(target_family = "wasm") {
            ui.collapsing("As a file", |ui| ui.monospace(zones.to_toml()));
            return;
        }
        let is_taken =
            matches!(&self.result, Some(Err(cause)) if cause.kind() == ErrorKind::AlreadyExists);
        ui.horizontal(|ui| {
            if ui.add(TextEdit::singleline(&mut self.path).desired_width(170.0)).changed() {
                self.result = None;
            }
            if ui.button(if is_taken { "Overwrite" } else { "Save" }).clicked() {
                self.result = Some(self.save(zones, is_taken));
            }
        });
        match &self.result {
            None => {}
            Some(Ok(path)) => {
                ui.weak(format!("Saved as {path}"));
            }
            Some(Err(_)) if is_taken => {
                ui.colored_label(
                    Color32::YELLOW,
                    "That file exists. Overwriting drops all else in it.",
                );
            }
            Some(Err(cause)) => {
                ui.colored_label(Color32::LIGHT_RED, format!("Not saved: {cause}"));
            }
        }
    }

    fn save(&self, zones: &ConsistencyZones, may_overwrite: bool) -> std::io::Result<String> {
        let path = self.path.trim();
        let mut file = if may_overwrite { File::create(path) } else { File::create_new(path) }?;
        file.write_all(zones.to_toml().as_bytes())?;
        Ok(std::path::absolute(path)?.display().to_string())
    }
}
