//! An egui overlay that shows Ambit's zones and bounds at work, in any game.
//!
//! ```no_run
//! # use {bevy::prelude::*, bevy_ambit::prelude::*};
//! use bevy_ambit_overlay::AmbitOverlayPlugin;
//!
//! App::new().add_plugins((DefaultPlugins, AmbitPlugins, AmbitOverlayPlugin::default())).run();
//! ```
//!
//! F1 shows and hides it. It draws through the game's own camera, 2D or 3D.
//!
//! Staleness, masters' positions and the zone sliders need the server's state. They work in a
//! server or host, and in a client that has a [`ServerLink`] to a server in the same process. With the
//! `cluster` feature, so does a view of a cluster's partitions, loads, replicas and handoffs.

mod action_table;
mod budget;
mod camera;
#[cfg(feature = "cluster")]
mod cluster;
mod link;
mod panel;
mod plots;
mod saving;
mod scene;
mod world_view;
mod zone_editor;

use bevy::{camera::CameraUpdateSystems, prelude::*, transform::TransformSystems};
use bevy_egui::{EguiPlugin, EguiPostUpdateSet, EguiPrimaryContextPass, egui::Color32};

pub use self::link::ServerLink;

/// Adds the overlay, and `EguiPlugin` if the game has not already added it.
#[derive(Default)]
pub struct AmbitOverlayPlugin {
    server: Option<ServerLink>,
}

impl AmbitOverlayPlugin {
    /// Reads and edits the server at the other end of `link`, and not this app's own masters.
    #[must_use]
    pub fn with_server(mut self, link: ServerLink) -> Self {
        self.server = Some(link);
        self
    }
}

/// The overlay's state, which a game may change.
#[derive(Resource, Debug)]
#[non_exhaustive]
pub struct Overlay {
    /// Whether it is shown. It is at first.
    pub visible: bool,
    /// The key that shows and hides it: F1 at first.
    pub key: KeyCode,
    /// The camera to draw through. With `None`, or while that one is gone or inactive, it is the active
    /// camera that renders first to a window, the primary one if possible.
    pub camera: Option<Entity>,
}

impl Default for Overlay {
    fn default() -> Self {
        Self { visible: true, key: KeyCode::F1, camera: None }
    }
}

impl Plugin for AmbitOverlayPlugin {
    fn build(&self, app: &mut App) {
        if !app.is_plugin_added::<EguiPlugin>() {
            app.add_plugins(EguiPlugin::default());
        }
        let link = self.server.clone().unwrap_or_else(|| {
            let link = ServerLink::default();
            app.add_plugins(link.clone());
            link
        });
        app.insert_resource(link::OverlayEnd(link))
            .init_resource::<Overlay>()
            .add_plugins(camera::plugin)
            .init_resource::<plots::History>()
            .init_resource::<scene::Scene>()
            .init_resource::<scene::Choices>()
            // Otherwise the markers would trail what they mark by a frame.
            .configure_sets(
                PostUpdate,
                EguiPostUpdateSet::EndPass
                    .after(TransformSystems::Propagate)
                    .after(CameraUpdateSystems),
            )
            .add_systems(Update, toggle)
            .add_systems(Last, plots::sample)
            .add_systems(
                EguiPrimaryContextPass,
                (scene::gather, world_view::draw, panel::show)
                    .chain()
                    .run_if(|overlay: Res<Overlay>| overlay.visible),
            );
        #[cfg(feature = "cluster")]
        app.add_systems(
            EguiPrimaryContextPass,
            cluster::show
                .after(scene::gather)
                .before(world_view::draw)
                .run_if(|overlay: Res<Overlay>| overlay.visible),
        );
    }
}

fn toggle(keys: Res<ButtonInput<KeyCode>>, mut overlay: ResMut<Overlay>) {
    if keys.just_pressed(overlay.key) {
        overlay.visible ^= true;
    }
}

/// The colour of a zone by its index, or of what no zone holds.
fn zone_color(zone: Option<usize>) -> Color32 {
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
