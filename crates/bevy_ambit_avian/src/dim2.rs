//! For `avian2d`.

#[path = "bodies.rs"]
mod bodies;
#[path = "contacts.rs"]
mod contacts;
#[path = "plugin.rs"]
mod plugin;
#[path = "properties.rs"]
mod properties;
#[path = "rewind.rs"]
mod rewind;

use avian2d as avian;
use bevy::prelude::*;

pub use self::{
    plugin::AmbitAvianPlugin,
    rewind::{ColliderHit, RewindColliders},
};

type Direction = Dir2;

fn vector_of(point: Vec3) -> avian::math::Vector {
    point.truncate()
}

fn spin_difference(
    ours: &avian::prelude::AngularVelocity,
    theirs: &avian::prelude::AngularVelocity,
) -> f32 {
    (ours.0 - theirs.0).abs()
}

/// A rotation as avian's shape casts take it.
fn angle_of(rotation: avian::prelude::Rotation) -> f32 {
    rotation.as_radians()
}
