//! Trees, and how much of them a player is sent.

use std::time::Duration;

use bevy::{prelude::*, time::common_conditions::on_timer};
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

const MOST_APPLES: u32 = 5;

#[derive(Component, Serialize, Deserialize)]
pub struct Tree {
    pub apples: u32,
}

pub fn plugin(app: &mut App) {
    app.replicate::<Tree>()
        .add_observer(give_zones.run_if(serving))
        .add_systems(Update, grow.run_if(on_timer(Duration::from_secs(1))))
        .add_systems(Update, draw_trees.run_if(playing));
}

fn give_zones(add: On<Add, Pivot>, mut commands: Commands) {
    let near = Zone::within(130.0);
    let far = Zone::within(320.0).time(Duration::from_secs(4));
    commands.entity(add.entity).insert(ConsistencyZones::new([near, far]).with_axes(ZoneAxes::Xy));
}

pub fn plant(mut commands: Commands) {
    for column in -10..=10 {
        for row in -5..=5 {
            let place = vec3(column as f32 * 60.0, row as f32 * 60.0, 0.0);
            commands.spawn((Replicated, Tree { apples: 0 }, Transform::from_translation(place)));
        }
    }
}

// `Owned` marks the entities that this app is the server of. The apples fall once a tree is full.
fn grow(mut trees: Query<&mut Tree, With<Owned>>) {
    for mut tree in &mut trees {
        tree.apples = (tree.apples + 1) % (MOST_APPLES + 1);
    }
}

fn draw_trees(trees: Query<(Entity, &Tree), Changed<Tree>>, mut commands: Commands) {
    for (entity, tree) in &trees {
        let ripeness = tree.apples as f32 / MOST_APPLES as f32;
        let color = Color::hsl(120.0 * (1.0 - ripeness), 0.6, 0.4);
        commands.entity(entity).insert(Sprite::from_color(color, Vec2::splat(22.0)));
    }
}
