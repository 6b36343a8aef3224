//! What happens in each tick. The server runs it for everything, and a client for what it predicts.

use avian2d::prelude::*;
use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_avian::dim2::{AmbitAvianPlugin, RewindColliders};
use serde::{Deserialize, Serialize};

pub const FIGHTER_SIZE: Vec2 = vec2(0.9, 1.4);
pub const GRENADE_RADIUS: f32 = 0.2;
const TOP_SPEED: f32 = 9.0;
const ACCELERATION: f32 = 70.0;
const JUMP_SPEED: f32 = 13.0;
const SHOT_RANGE: f32 = 80.0;
const RELOAD_TICKS: u8 = 10;
const GRENADE_TICKS: u8 = 90;
const BLAST_RADIUS: f32 = 3.5;

/// Which way to run, from -1 to 1.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Run(pub f32);

#[derive(Clone, Serialize, Deserialize)]
pub struct Jump;

#[derive(Clone, Serialize, Deserialize)]
pub struct Shoot(pub Dir2);

#[derive(Clone, Serialize, Deserialize)]
pub struct Throw(pub Dir2);

#[derive(Component, Clone, Default, Serialize, Deserialize)]
pub struct Fighter {
    reload_ticks: u8,
}

/// The server alone counts these, so they are replicated and not predicted.
#[derive(Component, Clone, Default, Serialize, Deserialize)]
pub struct Hits(pub u32);

#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Grenade {
    fuse_ticks: u8,
}

/// The path of a shot, for the screen.
#[derive(Event, Clone, Serialize, Deserialize)]
pub struct Tracer {
    pub from: Vec2,
    pub to: Vec2,
    pub has_hit: bool,
}

/// A fighter's last shot, from which the other players draw its tracer.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct LastShot(pub Tracer);

pub fn plugin(app: &mut App) {
    app.add_plugins(AmbitAvianPlugin)
        .insert_resource(Time::<Fixed>::from_hz(60.0))
        .insert_resource(Gravity(Vec2::NEG_Y * 28.0))
        .add_input::<Run>()
        .add_press::<Jump>()
        .add_press::<Shoot>()
        .add_press::<Throw>()
        .predict::<Fighter>()
        .predict::<Grenade>()
        .replicate::<Hits>()
        .replicate::<LastShot>()
        .add_systems(
            Simulate,
            (run_and_jump, shoot, throw, explode).chain().before(PhysicsSystems::First),
        );
}

pub fn fighter(x: f32) -> impl Bundle {
    let body = (
        RigidBody::Dynamic,
        Collider::round_rectangle(FIGHTER_SIZE.x - 0.4, FIGHTER_SIZE.y - 0.4, 0.2),
        LockedAxes::ROTATION_LOCKED,
        Friction::ZERO.with_combine_rule(CoefficientCombine::Min),
    );
    (Replicated, Fighter::default(), Hits::default(), body, Transform::from_xyz(x, 1.0, 0.0))
}

fn run_and_jump(
    mut fighters: Query<
        (Entity, &Input<Run>, &InputPress<Jump>, &Position, &mut LinearVelocity),
        With<Simulated>,
    >,
    spatial: SpatialQuery,
    time: Res<Time>,
) {
    for (entity, run, jump, position, mut velocity) in &mut fighters {
        let most = ACCELERATION * time.delta_secs();
        velocity.x += (run.0.clamp(-1.0, 1.0) * TOP_SPEED - velocity.x).clamp(-most, most);
        let is_grounded = || {
            let others = SpatialQueryFilter::from_excluded_entities([entity]);
            let reach = FIGHTER_SIZE.y / 2.0 + 0.2;
            let stands_on = |x: f32| {
                spatial
                    .cast_ray(position.0 + Vec2::X * x, Dir2::NEG_Y, reach, true, &others)
                    .is_some()
            };
            stands_on(-0.4) || stands_on(0.4)
        };
        if jump.is_pressed() && is_grounded() {
            velocity.y = JUMP_SPEED;
        }
    }
}

fn shoot(
    mut fighters: Query<(Entity, &InputPress<Shoot>, &Position, &mut Fighter), With<Simulated>>,
    mut scores: Query<&mut Hits, With<Owned>>,
    mut pushed: Query<&mut LinearVelocity, With<Simulated>>,
    (colliders, hitboxes): (RewindColliders, Rewind),
    mut effects: Effects,
    mut commands: Commands,
) {
    for (shooter, shoot, &Position(from), mut fighter) in &mut fighters {
        if fighter.reload_ticks > 0 {
            fighter.reload_ticks -= 1;
            continue;
        }
        let Some(&Shoot(aim)) = shoot.get() else { continue };
        let Ok(aim) = Dir3::new(aim.extend(0.0)) else { continue };
        fighter.reload_ticks = RELOAD_TICKS;
        // Fighters, crates and walls have colliders. The birds have only hitboxes, which cost far less.
        let body = colliders.cast_ray(
            shooter,
            from,
            Dir2::new_unchecked(aim.xy()),
            SHOT_RANGE,
            &default(),
        );
        let reach = body.map_or(SHOT_RANGE, |body| body.distance);
        let bird = hitboxes.seen_by(shooter).cast_ray(Ray3d::new(from.extend(0.0), aim), reach);
        let body = body.map(|body| body.entity).filter(|_| bird.is_none());
        if let Some(mut velocity) = body.and_then(|body| pushed.get_mut(body).ok()) {
            velocity.0 += aim.xy() * 6.0 + Vec2::Y * 3.0;
        }
        let has_hit = bird.is_some()
            || body.is_some_and(|body| hitboxes.seen_by(shooter).transform(body).is_some());
        let tracer = Tracer {
            from,
            to: from + aim.xy() * bird.map_or(reach, |bird| bird.distance),
            has_hit,
        };
        if let Ok(mut hits) = scores.get_mut(shooter) {
            hits.0 += u32::from(has_hit);
            commands.entity(shooter).insert(LastShot(tracer.clone()));
        }
        effects.trigger(shooter, tracer);
    }
}

fn throw(
    mut fighters: Query<(Entity, &InputPress<Throw>, &Position, &mut Fighter), With<Simulated>>,
    mut commands: Commands,
) {
    for (thrower, throw, position, mut fighter) in &mut fighters {
        let Some(Throw(aim)) = throw.get().filter(|_| fighter.reload_ticks == 0) else { continue };
        let aim = aim.normalize_or_zero();
        fighter.reload_ticks = RELOAD_TICKS;
        let body = (
            RigidBody::Dynamic,
            Collider::circle(GRENADE_RADIUS),
            Restitution::new(0.6),
            LinearVelocity(aim * 18.0),
        );
        let start = Transform::from_translation((position.0 + aim * 1.1).extend(0.0));
        commands.spawn_predicted(thrower, (Grenade { fuse_ticks: GRENADE_TICKS }, body, start));
    }
}

fn explode(
    mut grenades: Query<(Entity, &Position, &mut Grenade), With<Simulated>>,
    mut bodies: Query<(&Position, &mut LinearVelocity), With<Simulated>>,
    mut commands: Commands,
) {
    for (entity, centre, mut grenade) in &mut grenades {
        grenade.fuse_ticks = grenade.fuse_ticks.saturating_sub(1);
        if grenade.fuse_ticks > 0 {
            continue;
        }
        commands.entity(entity).despawn_predicted();
        for (position, mut velocity) in &mut bodies {
            let away = position.0 - centre.0;
            if away.length() < BLAST_RADIUS {
                velocity.0 +=
                    (away.normalize_or_zero() + Vec2::Y) * 3.0 * (BLAST_RADIUS - away.length());
            }
        }
    }
}
