//! The walk on bevy_replicon.

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_replicon::{prelude::*, shared::server_entity_map::ServerEntityMap};

use super::Town;
use crate::{
    figures::{Figures, SAMPLED_ROUNDS, WARM_UP_ROUNDS},
    round::Workload,
    walk::{Heading, ROUND, Spot, Square, ZONES},
};

fn walk(mut avatars: Query<(&mut Spot, &mut Heading)>, mut square: ResMut<Square>) {
    for (mut spot, mut heading) in &mut avatars {
        spot.0 = square.stride(spot.0, &mut heading);
    }
}

fn town(players: usize, side: f32, tuned: bool) -> Town {
    let game = |app: &mut App| {
        app.insert_resource(Square::new(side))
            .insert_resource(Time::<Fixed>::from_duration(ROUND))
            .insert_resource(TimeUpdateStrategy::ManualDuration(ROUND))
            .add_systems(FixedUpdate, walk);
    };
    let spawn = |world: &mut World| {
        let (at, heading) = world.resource_mut::<Square>().any_start();
        world.spawn((Replicated, Spot(at), heading)).id()
    };
    Town::new(game, spawn, (players, 0), ZONES, tuned)
}

/// `tuned` gives each zone its rate. Otherwise everything in range is sent in every round.
pub fn run(workload: &Workload, side: f32, tuned: bool) -> Figures {
    eprintln!("measuring bevy_replicon, {}", if tuned { "tuned" } else { "plain" });
    let mut town = town(workload.players as usize, side, tuned);
    (0..WARM_UP_ROUNDS).for_each(|_| _ = town.step(true));
    town.payload_bytes = 0;
    let rounds = (0..workload.rounds).map(|_| town.step(true)).collect();
    let mut figures = Figures { rounds, payload_bytes: town.payload_bytes, ..default() };
    town.players.iter().for_each(|player| figures.replicas.add(player.sees.len() as f64));
    for _ in (0..SAMPLED_ROUNDS).filter(|_| !workload.no_check) {
        town.step(true);
        for world in town.apps.iter().map(App::world) {
            for (master, replica) in world.resource::<ServerEntityMap>().to_client() {
                let (truth, shown) =
                    (town.server.world().get::<Spot>(*master), world.get::<Spot>(*replica));
                figures
                    .position_error
                    .add(truth.expect("it walks").0.distance(shown.expect("it walks").0));
            }
        }
    }
    figures
}
