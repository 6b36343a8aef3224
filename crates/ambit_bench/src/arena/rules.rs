//! A side view of a floor between two walls, with characters one unit wide that run, jump and shoot. Every library
//! runs these same rules.

use std::time::Duration;

use avian2d::prelude::*;
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

pub const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 60);
/// Half of a character's width and height.
pub const HALF_SIZE: f32 = 0.5;
pub const GRAVITY: f32 = 20.0;
pub const SHOT_RANGE: f32 = 100.0;
pub const PROJECTILE_VELOCITY: Vec2 = vec2(0.0, 30.0);
const TOP_SPEED: f32 = 8.0;
const ACCELERATION: f32 = 60.0;
const JUMP_SPEED: f32 = 8.0;
/// 100 ms.
const PROJECTILE_TICKS: u32 = 6;

/// What moves the characters.
#[derive(Clone, Copy, PartialEq)]
pub enum Movement {
    Plain,
    Avian,
}

/// The distance from the middle to either wall.
#[derive(Resource, Clone, Copy)]
pub struct HalfWidth(pub f32);

/// As a resource, what this app's player holds.
#[derive(Resource, Clone, Default, Serialize, Deserialize)]
pub struct Stick(pub f32);

/// Of a character that a plain system moves.
#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Velocity(pub Vec2);

/// It has this many ticks to live.
#[derive(Component, Clone, PartialEq, Serialize, Deserialize)]
pub struct Projectile(u32);

/// The shots that have hit a character in this app.
#[derive(Resource, Default)]
pub struct Hits(pub u32);

impl Default for Projectile {
    fn default() -> Self {
        Self(PROJECTILE_TICKS)
    }
}

pub fn add_resources(app: &mut App, half_width: HalfWidth) {
    app.insert_resource(half_width)
        .insert_resource(Gravity(Vec2::NEG_Y * GRAVITY))
        .init_resource::<Stick>()
        .init_resource::<Hits>();
}

/// The floor and the walls, each with its centre.
pub fn level(half_width: HalfWidth) -> [(Vec2, impl Bundle); 3] {
    let wall_x = half_width.0 + 2.0;
    let block = |width, height| (RigidBody::Static, Collider::rectangle(width, height));
    [
        (vec2(0.0, -2.0), block(2.0 * wall_x, 4.0)),
        (vec2(-wall_x, 0.0), block(4.0, 40.0)),
        (vec2(wall_x, 0.0), block(4.0, 40.0)),
    ]
}

pub fn character_shape() -> Collider {
    Collider::rectangle(2.0 * HALF_SIZE, 2.0 * HALF_SIZE)
}

pub fn character_body() -> impl Bundle {
    let friction = Friction::ZERO.with_combine_rule(CoefficientCombine::Min);
    (RigidBody::Dynamic, character_shape(), LockedAxes::ROTATION_LOCKED, friction)
}

pub fn crate_body() -> impl Bundle {
    (RigidBody::Dynamic, Collider::rectangle(0.8, 0.8), ColliderDensity(0.2))
}

pub fn steer(velocity: &mut Vec2, stick: f32, jumps: bool) {
    let most = ACCELERATION * FRAME.as_secs_f32();
    velocity.x += (stick.clamp(-1.0, 1.0) * TOP_SPEED - velocity.x).clamp(-most, most);
    if jumps {
        velocity.y = JUMP_SPEED;
    }
}

/// Where a character is after one tick with no physics engine.
pub fn fall_and_slide(position: Vec2, velocity: &mut Vec2, half_width: HalfWidth) -> Vec2 {
    let reach = half_width.0 - HALF_SIZE;
    velocity.y -= GRAVITY * FRAME.as_secs_f32();
    let free = position + *velocity * FRAME.as_secs_f32();
    let blocked = free.clamp(vec2(-reach, HALF_SIZE), vec2(reach, f32::MAX));
    *velocity = Vec2::select(free.cmpeq(blocked), *velocity, Vec2::ZERO);
    blocked
}

/// A gun is held high, so that a shot beside a target does not cross it.
pub fn shot(shooter: Vec2, target: Vec2) -> Option<Ray2d> {
    let origin = shooter + Vec2::Y * 30.0;
    Some(Ray2d::new(origin, Dir2::new(target - origin).ok()?))
}

pub fn age_projectiles<OnServer: Component>(
    mut projectiles: Query<(Entity, &mut Projectile), With<OnServer>>,
    mut commands: Commands,
) {
    for (entity, mut projectile) in &mut projectiles {
        projectile.0 -= 1;
        if projectile.0 == 0 {
            commands.entity(entity).despawn();
        }
    }
}
