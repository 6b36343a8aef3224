//! A real game's load on bevy_replicon. It has no actions, so their effects are made for it between its frames, untimed.

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_replicon::prelude::*;
use fastrand::Rng;
use serde_json::{Value, json};

use super::Town;
use crate::{
    figures::millis,
    game::rules::{FRAME, Rules, SPEED, STRIKE_RADIUS, Turn, Wounds, choose},
    walk::Spot,
};

const FRAMES_A_ROUND: u32 = 6;

const WARM_UP_FRAMES: u32 = 60;

/// What IP, UDP and netcode add to a datagram.
const HEADER_BYTES: u64 = 47;

/// Each zone's radius, and its time bound in rounds. bevy_replicon has no value bound to keep.
const ZONES: [(f32, u32); 3] = [(30.0, 1), (60.0, 5), (100.0, 20)];

/// In units a second, radians and radians a second.
#[derive(Component)]
struct Course {
    speed: f32,
    heading: f32,
    turn_rate: f32,
}

fn move_all(mut movers: Query<(&mut Spot, &mut Course)>, time: Res<Time>) {
    for (mut spot, mut course) in movers.iter_mut().filter(|(_, course)| course.speed > 0.0) {
        course.heading += course.turn_rate * time.delta_secs();
        spot.0 += Vec2::from_angle(course.heading) * course.speed * time.delta_secs();
    }
}

fn act(town: &mut Town, rng: &mut Rng) {
    let world = town.server.world_mut();
    for player in &town.players {
        let (turn, strike) = choose(rng);
        if let Some(Turn(direction)) = turn {
            world.entity_mut(player.avatar).insert(Course {
                speed: SPEED,
                heading: direction.to_angle(),
                turn_rate: 0.0,
            });
        }
        let spot = |world: &World, entity| world.get::<Spot>(entity).expect("it has a place").0;
        for &target in player.sees.iter().filter(|_| strike.is_some()) {
            if spot(world, target).distance(spot(world, player.avatar)) <= STRIKE_RADIUS {
                world.get_mut::<Wounds>(target).expect("it can be struck").0 += 1;
            }
        }
    }
}

pub fn run(
    rules: Rules,
    (players, npcs): (usize, usize),
    players_act: bool,
    seconds: u32,
) -> Value {
    eprintln!("measuring bevy_replicon, tuned");
    let game = |app: &mut App| {
        app.replicate::<Wounds>()
            .insert_resource(TimeUpdateStrategy::ManualDuration(FRAME))
            .add_systems(FixedUpdate, move_all);
    };
    let (mut rng, mut spawned) = (Rng::with_seed(1), 0);
    let spawn = |world: &mut World| {
        spawned += 1;
        let speed = if spawned > players { SPEED } else { 0.0 };
        let course = Course {
            speed,
            heading: rng.f32() * std::f32::consts::TAU,
            turn_rate: rng.f32() * 2.0 - 1.0,
        };
        world
            .spawn((Replicated, Spot(vec2(rng.f32(), rng.f32()) * rules.side), Wounds(0), course))
            .id()
    };
    let mut town = Town::new(game, spawn, (players, npcs), ZONES, true);
    let mut frames = Vec::new();
    for frame in 0..WARM_UP_FRAMES + seconds * 60 {
        if frame == WARM_UP_FRAMES {
            (town.payload_bytes, town.messages) = (0, 0);
            frames.clear();
        }
        if players_act {
            act(&mut town, &mut rng);
        }
        frames.push(town.step(frame.is_multiple_of(FRAMES_A_ROUND)));
    }
    frames.sort();
    let wire_bytes = town.payload_bytes + town.messages * HEADER_BYTES;
    json!({
        "server_ms_per_s": millis(frames.iter().sum()) / f64::from(seconds),
        "frame_ms_p99": millis(frames[frames.len() * 99 / 100]),
        "wire_bytes_per_client_per_s": wire_bytes as f64 / f64::from(seconds) / players as f64,
    })
}
