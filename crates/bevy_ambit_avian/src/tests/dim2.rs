//! The scenes with `avian2d`.

#[path = "game.rs"]
mod game;
#[path = "replays.rs"]
mod replays;
#[path = "scenes.rs"]
mod scenes;

use avian2d as avian;
use bevy::prelude::*;

use crate::dim2 as integration;

fn vector(x: f32, y: f32) -> Vec2 {
    vec2(x, y)
}

fn block(width: f32, height: f32) -> avian::prelude::Collider {
    avian::prelude::Collider::rectangle(width, height)
}
