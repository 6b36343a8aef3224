//! The arena, and who is in it.

use std::time::Duration;

use avian2d::prelude::*;
use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::Hitbox};
use serde::{Deserialize, Serialize};

use crate::rules::fighter;

/// The distance from the middle to either wall.
pub const HALF_WIDTH: f32 = 22.0;
pub const CRATE_SIZE: f32 = 0.9;
pub const BIRD_RADIUS: f32 = 0.25;
const SKY: Rect = Rect { min: vec2(-70.0, 17.0), max: vec2(70.0, 50.0) };

#[derive(Resource, Clone, Copy)]
pub struct Population {
    pub bots: u16,
    pub crowd: u16,
}

/// Every app builds these for itself, so they are not replicated.
#[derive(Component)]
pub struct Wall {
    pub size: Vec2,
}

#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Crate;

#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Bot;

/// It flies at this velocity.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Bird(Vec2);

pub fn plugin(app: &mut App) {
    app.replicate::<Crate>()
        .replicate::<Bot>()
        .replicate::<Bird>()
        .add_observer(spawn_player)
        .add_systems(Startup, build_walls)
        .add_systems(FixedUpdate, (fly, put_back_fallen).chain().run_if(serving));
}

fn build_walls(mut commands: Commands) {
    let floor = (vec2(0.0, -2.0), vec2(2.0 * HALF_WIDTH + 4.0, 4.0));
    let sides = [-1.0, 1.0].map(|side| (vec2(side * (HALF_WIDTH + 1.0), 7.0), vec2(2.0, 14.0)));
    let ledges = [(-15.0, 2.4), (-8.0, 4.8), (0.0, 7.0), (8.0, 4.8), (15.0, 2.4)]
        .map(|(x, y)| (vec2(x, y), vec2(4.5, 0.5)));
    for (centre, size) in [floor].into_iter().chain(sides).chain(ledges) {
        let at = Transform::from_translation(centre.extend(0.0));
        commands.spawn((Wall { size }, RigidBody::Static, Collider::rectangle(size.x, size.y), at));
    }
}

/// Spawns all that is in a new world.
pub fn populate(population: Res<Population>, mut commands: Commands) {
    let mut rng = fastrand::Rng::with_seed(1);
    for (x, layer) in
        [-11.0, 4.0, 11.0].into_iter().flat_map(|x| [0.5, 1.5].map(|layer| (x, layer)))
    {
        let body =
            (RigidBody::Dynamic, Collider::rectangle(CRATE_SIZE, CRATE_SIZE), ColliderDensity(0.3));
        commands.spawn((Replicated, Crate, body, Transform::from_xyz(x, layer * CRATE_SIZE, 0.0)));
    }
    for _ in 0..population.bots {
        commands.spawn((Bot, fighter(8.0 + rng.f32() * (HALF_WIDTH - 10.0))));
    }
    for _ in 0..population.crowd {
        let position = SKY.min + vec2(rng.f32(), rng.f32()) * SKY.size();
        let velocity = (vec2(rng.f32(), rng.f32()) - 0.5) * vec2(8.0, 2.0);
        let at = Transform::from_translation(position.extend(0.0));
        commands.spawn((Replicated, Bird(velocity), Hitbox::sphere(BIRD_RADIUS), at));
    }
}

fn spawn_player(joined: On<ClientJoined>, mut commands: Commands) {
    let zones = ConsistencyZones::new([
        Zone::within(7.0).predicted(),
        Zone::within(18.0).interpolated(),
        Zone::within(120.0).time(Duration::from_secs(2)).value(0.5),
    ]);
    commands.spawn((
        fighter(-5.0),
        ControlledBy(joined.client),
        Pivot::of(joined.client),
        zones.with_axes(ZoneAxes::Xy),
    ));
}

fn fly(mut birds: Query<(&mut Bird, &mut Transform), With<Owned>>, time: Res<Time>) {
    for (mut bird, mut transform) in &mut birds {
        let next = transform.translation.xy() + bird.0 * time.delta_secs();
        if SKY.contains(next) {
            transform.translation = next.extend(0.0);
        } else {
            bird.0 = -bird.0;
        }
    }
}

/// A blast can throw a body over a wall.
fn put_back_fallen(
    mut bodies: Query<(Entity, &Position, &mut LinearVelocity), With<Owned>>,
    mut commands: Commands,
) {
    for (entity, _, mut velocity) in bodies.iter_mut().filter(|(_, position, _)| position.y < -10.0)
    {
        velocity.0 = Vec2::ZERO;
        commands.entity(entity).teleport(vec3(2.0, 10.0, 0.0));
    }
}
