//! Keeps a page's frames running while its tab is hidden, without drawing them.

use std::time::Duration;

use bevy::prelude::*;
use bevy_camera::Camera;
use bevy_web_keepalive::WebKeepalivePlugin;

use super::js::get;

/// On a camera that is inactive only because the tab is hidden.
#[derive(Component)]
struct Resting;

pub(super) fn keep_running(app: &mut App, interval: Duration) {
    if !app.is_plugin_added::<WebKeepalivePlugin>() {
        app.add_plugins(WebKeepalivePlugin { wake_delay: interval.as_secs_f64() * 1e3 });
    }
    app.add_systems(First, rest_cameras);
}

/// Nothing paces a hidden tab's drawing. On a slow graphics adapter it would queue up, and freeze the page on its return.
fn rest_cameras(mut cameras: Query<(Entity, &mut Camera, Has<Resting>)>, mut commands: Commands) {
    let is_hidden = get(&get(&js_sys::global(), "document"), "hidden").is_truthy();
    for (entity, mut camera, is_resting) in &mut cameras {
        if is_hidden && camera.is_active {
            camera.is_active = false;
            commands.entity(entity).try_insert(Resting);
        } else if !is_hidden && is_resting {
            camera.is_active = true;
            commands.entity(entity).try_remove::<Resting>();
        }
    }
}
