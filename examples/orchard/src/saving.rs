//! The orchard outlasts its server.

use bevy::prelude::*;
use bevy_ambit_store::prelude::*;

use crate::{
    farmers::{Basket, Farmer},
    trees::{self, Tree},
};

pub fn plugin(app: &mut App) {
    app.add_plugins(StorePlugin::file("orchard.world"))
        .register_required_components::<Farmer, Persistent>()
        .register_required_components::<Tree, Persistent>()
        .persist_position::<Transform>()
        .persist::<Farmer>("farmer")
        .persist::<Basket>("basket")
        .persist::<Tree>("tree")
        .add_observer(plant_once);
}

fn plant_once(opened: On<WorldOpened>, mut commands: Commands) {
    if opened.is_new {
        commands.run_system_cached(trees::plant);
    }
}
