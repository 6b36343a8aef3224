//! Zhang and Kemme, section VII: moving at three levels, and picking up what another server has.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_testing::Simulation;
use serde::{Deserialize, Serialize};

use super::{Finding, Lab, Table, campus::Campus};
use crate::figures::{Mean, millis};

const PLAYERS: usize = 60;
const SPEED: f32 = 20.0;
/// The paper's players update their positions 10 to 15 times a second.
const STEP: Duration = Duration::from_millis(80);
/// It does not say how often they choose a destination.
const STEPS_A_LEG: u32 = 40;
const LEGS: u32 = 5;
const ITEMS: u32 = 40;

/// At the low level it sets a course, and at the others it is one step. The number is the level's place
/// in `Level::ALL`.
#[derive(Serialize, Deserialize)]
struct Go<const LEVEL: usize>(Vec3);

impl<const LEVEL: usize> Action for Go<LEVEL> {
    const LEVEL: Level = Level::ALL[LEVEL];

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
        if Level::ALL[LEVEL] == Level::High {
            footprint.critical::<Motion>(footprint.actor(), |seen, now| seen == now);
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        match Level::ALL[LEVEL] {
            Level::Low => txn.glide(txn.actor(), self.0, STEP * STEPS_A_LEG),
            _ => {
                txn.teleport(txn.actor(), txn.position(txn.actor())? + self.0 * STEP.as_secs_f32())
            }
        }
    }
}

#[derive(Component, Serialize, Deserialize)]
struct Carried(u32);

#[derive(Component, Serialize, Deserialize)]
struct OnGround(bool);

#[derive(Serialize, Deserialize)]
struct PickUp<const LEVEL: usize>(Entity);

impl<const LEVEL: usize> Action for PickUp<LEVEL> {
    const LEVEL: Level = Level::ALL[LEVEL];
    /// The paper's low level commits on each server by itself.
    const MAY_DUPLICATE_ACROSS_SERVERS: bool = true;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Carried>(footprint.actor()).write::<OnGround>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        if !std::mem::take(&mut txn.get_mut::<OnGround>(self.0)?.0) {
            return Err(Rejection::because("it has been taken"));
        }
        txn.get_mut::<Carried>(txn.actor()).map(|it| it.0 += 1)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

#[derive(Resource, Default)]
struct Responses(Mean);

/// The first two players start in the lower two quadrants, and all see each other.
fn game<const LEVEL: usize>(app: &mut App) {
    let welcome = |joined: On<ClientJoined>, mut count: Local<f32>, mut commands: Commands| {
        let ties = (
            ControlledBy(joined.client),
            Pivot::of(joined.client),
            ConsistencyZones::new([Zone::everywhere()]),
        );
        commands.spawn((
            Replicated,
            Transform::from_xyz(30.0 + 40.0 * *count, 30.0, 0.0),
            Carried(0),
            ties,
        ));
        *count += 1.0;
    };
    app.replicate_motion::<Transform>()
        .replicate::<Carried>()
        .replicate::<OnGround>()
        .add_action::<Go<LEVEL>>()
        .add_action::<PickUp<LEVEL>>()
        .init_resource::<Responses>()
        .add_observer(welcome)
        .add_observer(|it: On<ActionResolved<PickUp<LEVEL>>>, mut all: ResMut<Responses>| {
            all.0.add(millis(it.response_time))
        });
}

fn submit(world: &mut World, action: impl Action) {
    let avatar =
        world.query_filtered::<Entity, With<Controlled>>().single(world).expect("it has joined");
    Simulation::submit_in(world, avatar, action);
}

/// Bytes a second to each client, and from each.
fn movement<const LEVEL: usize>() -> Vec<f64> {
    let (mut sim, mut rng) = (Simulation::new(1, game::<LEVEL>), fastrand::Rng::with_seed(1));
    sim.skip_checks();
    let players = Vec::from_iter((0..PLAYERS).map(|_| sim.dial(default(), |_| {})));
    sim.run_for(Duration::from_secs(2));
    let traffic = |sim: &mut Simulation| {
        [
            sim.server().resource::<AmbitStats>().payload_bytes_sent,
            sim.server().resource::<AmbitStats>().payload_bytes_received,
        ]
    };
    let before = traffic(&mut sim);
    for _ in 0..LEGS {
        let courses = Vec::from_iter(
            players.iter().map(|_| Vec2::from_angle(rng.f32() * 6.3).extend(0.0) * SPEED),
        );
        for step in 0..STEPS_A_LEG {
            let moving = players
                .iter()
                .zip(&courses)
                .filter(|_| step == 0 || Level::ALL[LEVEL] > Level::Low);
            moving.for_each(|(player, course)| submit(sim.client(*player), Go::<LEVEL>(*course)));
            sim.run_for(STEP);
        }
    }
    let client_seconds = PLAYERS as f64 * (STEP * STEPS_A_LEG * LEGS).as_secs_f64();
    traffic(&mut sim)
        .into_iter()
        .zip(before)
        .map(|(after, before)| (after - before) as f64 / client_seconds)
        .collect()
}

/// The mean response, and how many items were taken twice. Each item is on a third server.
fn pick_up<const LEVEL: usize>(rivals: usize) -> (f64, f64) {
    let mut campus = Campus::new(game::<LEVEL>, 2, 100.0, rivals, Duration::from_millis(10));
    let of_server = |world: &mut World| {
        world.query_filtered::<&Carried, With<Owned>>().iter(world).map(|it| it.0).sum::<u32>()
    };
    let (mut carried, mut taken_twice) = (0, 0.0);
    for _ in 0..ITEMS {
        let item = campus.servers[2]
            .world_mut()
            .spawn((Replicated, Transform::from_xyz(30.0, 70.0, 0.0), OnGround(true)))
            .id();
        let id = *campus.servers[2].world().get::<NetId>(item).expect("it is replicated");
        campus.run_for(Duration::from_millis(430));
        for world in campus.clients.iter_mut().map(App::world_mut) {
            let item = world.resource::<bevy_ambit::NetIds>().entity(id).expect("all see it");
            submit(world, PickUp::<LEVEL>(item));
        }
        campus.run_for(Duration::from_millis(400));
        let before = std::mem::replace(
            &mut carried,
            campus.servers.iter_mut().map(App::world_mut).map(of_server).sum(),
        );
        assert!(carried > before, "nobody got an item");
        taken_twice += f64::from(carried > before + 1);
    }
    (campus.clients[0].world().resource::<Responses>().0.get(), taken_twice)
}

pub fn run(lab: &Lab) -> Finding {
    let rows = [
        ("low", lab.done(movement::<1>())),
        ("medium", lab.done(movement::<2>())),
        ("high", lab.done(movement::<3>())),
    ];
    let moves = Table::new(
        ("level of movement", "bytes a second"),
        &["to each client", "from each client"],
        rows,
    );
    let row = |pick_up: fn(usize) -> (f64, f64), paper| {
        vec![lab.done(pick_up(1)).0, paper, lab.done(pick_up(2)).1]
    };
    let columns = ["response, ms", "in the paper", "of 40 contested items, taken twice"];
    let picks = Table::new(
        ("level", "picking up across servers"),
        &columns,
        [("low", row(pick_up::<1>, 23.47)), ("medium", row(pick_up::<2>, 119.34))],
    );
    let (sent, times) = (moves.column(0), picks.column(0));
    let both_ways = |level: usize| moves.rows[level].1.iter().sum::<f64>();
    Finding {
        claims: vec![
            ("low sends far less", sent[0] * 5.0 < sent[1]),
            ("high costs about what medium does", (both_ways(2) / both_ways(1) - 1.0).abs() < 0.1),
            ("a medium pick-up is slower than a low one", times[0] < times[1]),
            ("it is never inconsistent", picks.column(2)[1] == 0.0),
        ],
        tables: vec![moves, picks],
    }
}
