//! Players can join from a page.

use bevy::prelude::*;
use bevy_ambit_web::WebPlugin;

pub fn plugin(app: &mut App) {
    app.add_plugins(WebPlugin::default());
}
