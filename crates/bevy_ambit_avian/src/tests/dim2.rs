//! The scenes with `avian2d`.

#[path = "scenes.rs"]
mod scenes;

use avian2d as avian;
use bevy::prelude::*;

use crate::dim2 as integration;

/// How many rollbacks may follow one that is forced during contact.
const FURTHER_ROLLBACKS: u64 = 0;

fn vector(x: f32, y: f32) -> Vec2 {
    vec2(x, y)
}

fn block(width: f32, height: f32) -> avian::prelude::Collider {
    avian::prelude::Collider::rectangle(width, height)
}
