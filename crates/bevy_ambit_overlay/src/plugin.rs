//! The plugin, which lists all that the overlay adds to an app.

use bevy::{camera::CameraUpdateSystems, prelude::*, transform::TransformSystems};
use bevy_ambit::inspect::overlay_support::RemoteServer;
use bevy_egui::{EguiPlugin, EguiPostUpdateSet, EguiPrimaryContextPass};

#[cfg(feature = "cluster")]
use crate::cluster_view;
use crate::{
    camera,
    link::{OverlayEnd, ServerLink},
    panel,
    plots::{self, History},
    remote,
    scene::{self, Scene, Selection},
    server::ReportSystems,
    settings::{self, Overlay},
    tick_view, world_view,
};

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

impl Plugin for AmbitOverlayPlugin {
    fn build(&self, app: &mut App) {
        if !app.is_plugin_added::<EguiPlugin>() {
            app.add_plugins(EguiPlugin::default());
        }
        let link = self.server.clone().unwrap_or_else(|| {
            let link = ServerLink::default();
            app.add_plugins(link.clone()).add_systems(
                Last,
                remote::exchange.run_if(resource_exists::<RemoteServer>).before(ReportSystems),
            );
            link
        });
        app.register_type::<Overlay>()
            .insert_resource(OverlayEnd(link))
            .init_resource::<Overlay>()
            .init_resource::<History>()
            .init_resource::<Scene>()
            .init_resource::<Selection>()
            .add_plugins((camera::plugin, tick_view::plugin))
            // Otherwise the markers would trail what they mark by a frame.
            .configure_sets(
                PostUpdate,
                EguiPostUpdateSet::EndPass
                    .after(TransformSystems::Propagate)
                    .after(CameraUpdateSystems),
            )
            .add_systems(Update, settings::toggle)
            .add_systems(
                EguiPrimaryContextPass,
                (
                    scene::gather,
                    #[cfg(feature = "cluster")]
                    cluster_view::show,
                    world_view::draw,
                    tick_view::draw,
                    panel::show,
                )
                    .chain()
                    .run_if(settings::is_visible),
            )
            .add_systems(Last, plots::sample.after(ReportSystems));
    }
}

#[cfg(test)]
mod tests {
    use std::any::TypeId;

    use bevy::shader::Shader;

    use super::*;

    #[test]
    fn the_overlays_settings_are_registered_for_reflection() {
        let mut app = App::new();
        app.add_plugins((MinimalPlugins, AssetPlugin::default()))
            .init_asset::<Shader>()
            .add_plugins(AmbitOverlayPlugin::default());
        let registry = app.world().resource::<AppTypeRegistry>().read();
        assert!(registry.get_type_data::<ReflectResource>(TypeId::of::<Overlay>()).is_some());
        assert_eq!(app.world().resource::<Overlay>().path::<KeyCode>("key"), Ok(&KeyCode::F1));
    }
}
