//! The scenes with `avian3d`.

#[path = "game.rs"]
mod game;
#[path = "replays.rs"]
mod replays;
#[path = "scenes.rs"]
mod scenes;

use avian3d as avian;
use bevy::prelude::*;

use crate::dim3 as integration;

fn vector(x: f32, y: f32) -> Vec3 {
    vec3(x, y, 0.0)
}

fn block(width: f32, height: f32) -> avian::prelude::Collider {
    avian::prelude::Collider::cuboid(width, height, width)
}
