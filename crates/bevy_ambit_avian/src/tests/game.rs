//! A player who runs along x on a floor, with a wall at x = 8.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_testing::{Player, Simulation};
use serde::{Deserialize, Serialize};

use super::{
    avian::{math::Vector, prelude::*},
    block,
    integration::{AmbitAvianPlugin, RewindColliders},
    vector,
};

pub const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 60);

#[derive(Resource, Clone, Default, Serialize, Deserialize)]
pub struct Stick(pub f32);

/// Casts a ray and a small block from above the player, towards this point.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fire(pub Vector);

#[derive(Clone, Serialize, Deserialize)]
pub struct Throw;

#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Score(pub u32);

#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Patrol;

#[derive(Resource, Default)]
pub struct Heard {
    pub errors: Vec<String>,
    pub hits: Vec<[Option<Entity>; 2]>,
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn game(app: &mut App) {
    let steer = |avatar: Single<Entity, With<Controlled>>,
                 stick: Res<Stick>,
                 mut inputs: Inputs| inputs.set(*avatar, stick.clone());
    app.add_plugins((TransformPlugin, AmbitAvianPlugin))
        .insert_resource(Time::<Fixed>::from_duration(FRAME))
        .init_resource::<Stick>()
        .init_resource::<Heard>()
        .add_input::<Stick>()
        .add_press::<Fire>()
        .add_press::<Throw>()
        .predict::<Score>()
        .replicate::<Patrol>()
        .add_observer(|error: On<AmbitError>, mut heard: ResMut<Heard>| {
            heard.errors.push(error.to_string())
        })
        .add_systems(PreUpdate, steer)
        .add_systems(Simulate, (run, patrol, shoot).chain().before(PhysicsSystems::First));
    app.world_mut().spawn((
        RigidBody::Static,
        block(200.0, 1.0),
        Transform::from_xyz(0.0, -0.5, 0.0),
    ));
    app.world_mut().spawn((RigidBody::Static, block(2.0, 4.0), Transform::from_xyz(9.0, 2.0, 0.0)));
}

fn run(mut players: Query<(&Input<Stick>, &mut LinearVelocity), With<Simulated>>) {
    for (stick, mut velocity) in players.iter_mut().filter(|(stick, _)| stick.0 != 0.0) {
        velocity.x += (stick.0 * 4.0 - velocity.x).clamp(-0.7, 0.7);
    }
}

fn patrol(
    mut targets: Query<&mut LinearVelocity, (With<Patrol>, With<Simulated>)>,
    tick: Res<WorldTick>,
) {
    for mut velocity in &mut targets {
        velocity.x = if (tick.get() / 19).is_multiple_of(2) { 8.0 } else { -8.0 };
    }
}

fn shoot(
    players: Query<(Entity, &Position, &InputPress<Fire>, &InputPress<Throw>), With<Simulated>>,
    rewind: RewindColliders,
    mut heard: ResMut<Heard>,
    mut commands: Commands,
) {
    for (player, position, fire, throw) in &players {
        let origin = position.0 + Vector::Y;
        let start = Transform::from_xyz(origin.x, origin.y, 0.0);
        if let Some(Fire(target)) = fire.get() {
            let (aim, filter) = ((*target - origin).try_into().unwrap(), default());
            let ray = rewind.cast_ray(player, origin, aim, 100.0, &filter);
            let shape = rewind.cast_shape(player, &block(0.1, 0.1), start, aim, 100.0, &filter);
            heard.hits.push([ray, shape].map(|hit| Some(hit?.entity)));
        }
        if throw.is_pressed() {
            let body = (RigidBody::Dynamic, block(0.2, 0.2), LinearVelocity(vector(-3.0, 4.0)));
            commands.spawn_predicted(player, (body, start, Score(0)));
        }
    }
}

pub fn join(sim: &mut Simulation, round_trip: u64, x: f32) -> (Player, Entity) {
    let player = sim.join(LinkConditions::default().with_round_trip(ms(round_trip)));
    let client = sim.client_entity(player);
    let zones = ConsistencyZones::new([
        Zone::within(12.0).predicted(),
        Zone::within(60.0).interpolated(),
        Zone::within(300.0),
    ]);
    let body = (
        RigidBody::Dynamic,
        block(1.0, 1.0),
        LockedAxes::ROTATION_LOCKED,
        Transform::from_xyz(x, 0.5, 0.0),
    );
    let avatar = sim
        .server()
        .spawn((Replicated, body, Score(0), ControlledBy(client), Pivot::of(client), zones))
        .id();
    sim.run_for(ms(2_000));
    (player, avatar)
}

pub fn one_player(round_trip: u64) -> (Simulation, Player, Entity) {
    one_player_with(round_trip, |_| {})
}

pub fn one_player_with(
    round_trip: u64,
    extra: impl Fn(&mut App) + 'static,
) -> (Simulation, Player, Entity) {
    let mut sim = Simulation::new(1, move |app| extra(app.add_plugins(game)));
    sim.set_frame(FRAME);
    let (player, avatar) = join(&mut sim, round_trip, 0.0);
    (sim, player, avatar)
}

pub fn drawn(sim: &Simulation, player: Player, master: Entity) -> Vec3 {
    sim.seen::<GlobalTransform>(player, master).unwrap().translation()
}

pub fn rollbacks(sim: &mut Simulation, player: Player) -> u64 {
    sim.client(player).resource::<TickStats>().rollbacks
}

pub fn press<P: TickInput>(sim: &mut Simulation, player: Player, press: P) {
    let system = |In(press): In<P>,
                  avatar: Single<Entity, With<Controlled>>,
                  mut inputs: Inputs| inputs.press(*avatar, press);
    sim.client(player).run_system_cached_with(system, press).unwrap();
}

#[track_caller]
pub fn assert_agrees(sim: &mut Simulation, player: Player, master: Entity) {
    let truth = sim.server().get::<Transform>(master).unwrap().translation;
    assert!(
        drawn(sim, player, master).distance(truth) < 0.02,
        "{} and {truth}",
        drawn(sim, player, master)
    );
    assert_eq!(sim.server().resource::<Heard>().errors, [""; 0]);
    assert_eq!(sim.client(player).resource::<Heard>().errors, [""; 0]);
}
