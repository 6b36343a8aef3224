//! A side view of a floor between two walls, with characters one unit wide that run, jump and shoot.

use std::time::Duration;

use avian2d::prelude::*;
use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_avian::dim2::{AmbitAvianPlugin, RewindColliders};
use serde::{Deserialize, Serialize};

pub const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 60);
/// Half of a character's width and height.
pub const HALF_SIZE: f32 = 0.5;
const TOP_SPEED: f32 = 8.0;
const ACCELERATION: f32 = 60.0;
const JUMP_SPEED: f32 = 8.0;
const GRAVITY: f32 = 20.0;
const SHOT_RANGE: f32 = 100.0;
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

#[derive(Clone, Serialize, Deserialize)]
pub struct Jump;

/// A hitscan shot towards this point.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fire(pub Vec2);

#[derive(Component, Clone, Default, Serialize, Deserialize)]
struct Velocity(Vec2);

/// It has this many ticks to live.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Projectile(u32);

/// Spawns a projectile.
#[derive(Serialize, Deserialize)]
pub struct Launch;

/// The shots that have hit a character in this app.
#[derive(Resource, Default)]
pub struct Hits(pub u32);

impl Action for Launch {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.read::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let projectile = txn.spawn_at(txn.position(txn.actor())?)?;
        txn.set(projectile, Projectile(PROJECTILE_TICKS))?;
        txn.glide(projectile, Vec3::Y * 30.0, Duration::MAX)
    }
}

pub fn set_up(app: &mut App, movement: Movement, half_width: HalfWidth) {
    app.add_plugins(TransformPlugin)
        .insert_resource(Time::<Fixed>::from_duration(FRAME))
        .insert_resource(half_width)
        .init_resource::<Stick>()
        .init_resource::<Hits>()
        .replicate_motion::<Transform>()
        .replicate::<Projectile>()
        .add_action::<Launch>()
        .add_input::<Stick>()
        .add_press::<Jump>()
        .add_press::<Fire>()
        .add_systems(PreUpdate, hold_stick)
        .add_systems(Simulate, age_projectiles);
    if movement == Movement::Plain {
        app.predict::<Velocity>().add_systems(Simulate, (shoot_hitboxes, move_characters).chain());
        return;
    }
    app.add_plugins(AmbitAvianPlugin).insert_resource(Gravity(Vec2::NEG_Y * GRAVITY)).add_systems(
        Simulate,
        (shoot_colliders, steer_bodies).chain().before(PhysicsSystems::First),
    );
    let wall_x = half_width.0 + 2.0;
    for (centre, size) in [
        (vec2(0.0, -2.0), vec2(2.0 * wall_x, 4.0)),
        (vec2(-wall_x, 0.0), vec2(4.0, 40.0)),
        (vec2(wall_x, 0.0), vec2(4.0, 40.0)),
    ] {
        let at = Transform::from_translation(centre.extend(0.0));
        app.world_mut().spawn((RigidBody::Static, Collider::rectangle(size.x, size.y), at));
    }
}

/// Makes a master into a character.
pub fn add_body(entity: &mut EntityWorldMut, movement: Movement) {
    let size = 2.0 * HALF_SIZE;
    match movement {
        Movement::Plain => entity.insert((Velocity::default(), Hitbox::cuboid(Vec3::splat(size)))),
        Movement::Avian => entity.insert((
            RigidBody::Dynamic,
            Collider::rectangle(size, size),
            LockedAxes::ROTATION_LOCKED,
            Friction::ZERO.with_combine_rule(CoefficientCombine::Min),
        )),
    };
}

pub fn crate_at(position: Vec2) -> impl Bundle {
    let body = (RigidBody::Dynamic, Collider::rectangle(0.8, 0.8), ColliderDensity(0.2));
    (Replicated, body, Transform::from_translation(position.extend(0.0)))
}

fn hold_stick(character: Single<Entity, With<Controlled>>, stick: Res<Stick>, mut inputs: Inputs) {
    inputs.set(*character, stick.clone());
}

fn steer(velocity: &mut Vec2, stick: &Stick, jumps: bool, time: &Time) {
    let most = ACCELERATION * time.delta_secs();
    velocity.x += (stick.0.clamp(-1.0, 1.0) * TOP_SPEED - velocity.x).clamp(-most, most);
    if jumps {
        velocity.y = JUMP_SPEED;
    }
}

fn move_characters(
    mut characters: Query<
        (&Input<Stick>, &InputPress<Jump>, &mut Velocity, &mut Transform),
        With<Simulated>,
    >,
    half_width: Res<HalfWidth>,
    time: Res<Time>,
) {
    let reach = half_width.0 - HALF_SIZE;
    for (stick, jump, mut velocity, mut transform) in &mut characters {
        steer(&mut velocity.0, stick, jump.is_pressed(), &time);
        velocity.0.y -= GRAVITY * time.delta_secs();
        let free = transform.translation.xy() + velocity.0 * time.delta_secs();
        let blocked = free.clamp(vec2(-reach, HALF_SIZE), vec2(reach, f32::MAX));
        velocity.0 = Vec2::select(free.cmpeq(blocked), velocity.0, Vec2::ZERO);
        transform.translation = blocked.extend(0.0);
    }
}

fn steer_bodies(
    mut characters: Query<(&Input<Stick>, &InputPress<Jump>, &mut LinearVelocity), With<Simulated>>,
    time: Res<Time>,
) {
    for (stick, jump, mut velocity) in &mut characters {
        steer(&mut velocity.0, stick, jump.is_pressed(), &time);
    }
}

type Shooters<'w, 's> =
    Query<'w, 's, (Entity, &'static Transform, &'static InputPress<Fire>), With<Owned>>;

/// Each shot of this tick, with its shooter. A gun is held high, so that a shot beside a target does not cross it.
fn shots(shooters: &Shooters) -> Vec<(Entity, Vec2, Dir2)> {
    let shot = |(shooter, transform, fire): (Entity, &Transform, &InputPress<Fire>)| {
        let origin = transform.translation.xy() + Vec2::Y * 30.0;
        Some((shooter, origin, Dir2::new(fire.get()?.0 - origin).ok()?))
    };
    shooters.iter().filter_map(shot).collect()
}

fn shoot_hitboxes(shooters: Shooters, rewind: Rewind, mut hits: ResMut<Hits>) {
    for (shooter, origin, aim) in shots(&shooters) {
        let ray = Ray3d::new(origin.extend(0.0), Dir3::new_unchecked(aim.extend(0.0)));
        hits.0 += u32::from(rewind.seen_by(shooter).cast_ray(ray, SHOT_RANGE).is_some());
    }
}

fn shoot_colliders(shooters: Shooters, rewind: RewindColliders, mut hits: ResMut<Hits>) {
    for (shooter, origin, aim) in shots(&shooters) {
        let hit = rewind.cast_ray(shooter, origin, aim, SHOT_RANGE, &default());
        hits.0 += u32::from(hit.is_some_and(|hit| shooters.contains(hit.entity)));
    }
}

fn age_projectiles(
    mut projectiles: Query<(Entity, &mut Projectile), With<Owned>>,
    mut commands: Commands,
) {
    for (entity, mut projectile) in &mut projectiles {
        projectile.0 -= 1;
        if projectile.0 == 0 {
            commands.entity(entity).despawn();
        }
    }
}
