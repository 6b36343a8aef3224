//! What is drawn, and the keys, in a window or in a page.

mod avatars;
mod camera;
mod controls;
mod market;
mod streets;

use bevy::prelude::*;

pub fn plugin(app: &mut App) {
    app.add_plugins((
        streets::plugin,
        avatars::plugin,
        camera::plugin,
        controls::plugin,
        market::plugin,
    ));
}
