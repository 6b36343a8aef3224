//! For `avian3d`.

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

use avian3d as avian;
use bevy::prelude::*;

pub use self::{
    plugin::AmbitAvianPlugin,
    rewind::{ColliderHit, RewindColliders},
};

type Direction = Dir3;

fn vector_of(point: Vec3) -> avian::math::Vector {
    point
}

fn spin_difference(
    ours: &avian::prelude::AngularVelocity,
    theirs: &avian::prelude::AngularVelocity,
) -> f32 {
    ours.distance(theirs.0)
}

/// A rotation as avian's shape casts take it.
fn angle_of(rotation: avian::prelude::Rotation) -> Quat {
    rotation.0
}
