//! The rules on Ambit.

use std::time::Duration;

use avian2d::prelude::*;
use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_avian::dim2::{AmbitAvianPlugin, RewindColliders};
use serde::{Deserialize, Serialize};

use crate::arena::rules::{
    self, FRAME, HALF_SIZE, HalfWidth, Hits, Movement, PROJECTILE_VELOCITY, Projectile, SHOT_RANGE,
    Stick, Velocity,
};

#[derive(Clone, Serialize, Deserialize)]
pub struct Jump;

/// A hitscan shot towards this point.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fire(pub Vec2);

/// Spawns a projectile.
#[derive(Serialize, Deserialize)]
pub struct Launch;

impl Action for Launch {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.read::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let projectile = txn.spawn_at(txn.position(txn.actor())?)?;
        txn.set(projectile, Projectile::default())?;
        txn.glide(projectile, PROJECTILE_VELOCITY.extend(0.0), Duration::MAX)
    }
}

pub fn set_up(app: &mut App, movement: Movement, half_width: HalfWidth) {
    rules::add_resources(app, half_width);
    app.add_plugins(TransformPlugin)
        .insert_resource(Time::<Fixed>::from_duration(FRAME))
        .replicate_motion::<Transform>()
        .replicate::<Projectile>()
        .add_action::<Launch>()
        .add_input::<Stick>()
        .add_press::<Jump>()
        .add_press::<Fire>()
        .add_systems(PreUpdate, hold_stick)
        .add_systems(Simulate, rules::age_projectiles::<Owned>);
    if movement == Movement::Plain {
        app.predict::<Velocity>().add_systems(Simulate, (shoot_hitboxes, move_characters).chain());
        return;
    }
    app.add_plugins(AmbitAvianPlugin).add_systems(
        Simulate,
        (shoot_colliders, steer_bodies).chain().before(PhysicsSystems::First),
    );
    for (centre, block) in rules::level(half_width) {
        app.world_mut().spawn((block, Transform::from_translation(centre.extend(0.0))));
    }
}

/// Makes a master into a character.
pub fn add_body(entity: &mut EntityWorldMut, movement: Movement) {
    match movement {
        Movement::Plain => {
            entity.insert((Velocity::default(), Hitbox::cuboid(Vec3::splat(2.0 * HALF_SIZE))))
        }
        Movement::Avian => entity.insert(rules::character_body()),
    };
}

fn hold_stick(character: Single<Entity, With<Controlled>>, stick: Res<Stick>, mut inputs: Inputs) {
    inputs.set(*character, stick.clone());
}

fn move_characters(
    mut characters: Query<
        (&Input<Stick>, &InputPress<Jump>, &mut Velocity, &mut Transform),
        With<Simulated>,
    >,
    half_width: Res<HalfWidth>,
) {
    for (stick, jump, mut velocity, mut transform) in &mut characters {
        rules::steer(&mut velocity.0, stick.0, jump.is_pressed());
        let position =
            rules::fall_and_slide(transform.translation.xy(), &mut velocity.0, *half_width);
        transform.translation = position.extend(0.0);
    }
}

fn steer_bodies(
    mut characters: Query<(&Input<Stick>, &InputPress<Jump>, &mut LinearVelocity), With<Simulated>>,
) {
    for (stick, jump, mut velocity) in &mut characters {
        rules::steer(&mut velocity.0, stick.0, jump.is_pressed());
    }
}

type Shooters<'w, 's> =
    Query<'w, 's, (Entity, &'static Transform, &'static InputPress<Fire>), With<Owned>>;

/// Each shot of this tick, with its shooter.
fn shots(shooters: &Shooters) -> Vec<(Entity, Ray2d)> {
    let shot = |(shooter, transform, fire): (Entity, &Transform, &InputPress<Fire>)| {
        Some((shooter, rules::shot(transform.translation.xy(), fire.get()?.0)?))
    };
    shooters.iter().filter_map(shot).collect()
}

fn shoot_hitboxes(shooters: Shooters, rewind: Rewind, mut hits: ResMut<Hits>) {
    for (shooter, ray) in shots(&shooters) {
        let ray =
            Ray3d::new(ray.origin.extend(0.0), Dir3::new_unchecked(ray.direction.extend(0.0)));
        hits.0 += u32::from(rewind.seen_by(shooter).cast_ray(ray, SHOT_RANGE).is_some());
    }
}

fn shoot_colliders(shooters: Shooters, rewind: RewindColliders, mut hits: ResMut<Hits>) {
    for (shooter, ray) in shots(&shooters) {
        let hit = rewind.cast_ray(shooter, ray.origin, ray.direction, SHOT_RANGE, &default());
        hits.0 += u32::from(hit.is_some_and(|hit| shooters.contains(hit.entity)));
    }
}
