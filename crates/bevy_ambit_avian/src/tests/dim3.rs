//! The scenes with `avian3d`.

#[path = "scenes.rs"]
mod scenes;

use avian3d as avian;
use bevy::prelude::*;

use crate::dim3 as integration;

/// How many rollbacks may follow one that is forced during contact. Two boxes that are pressed together slip
/// sideways, in a way that depends on the contact history which a rollback does not restore.
const FURTHER_ROLLBACKS: u64 = 2;

fn vector(x: f32, y: f32) -> Vec3 {
    vec3(x, y, 0.0)
}

fn block(width: f32, height: f32) -> avian::prelude::Collider {
    avian::prelude::Collider::cuboid(width, height, width)
}
