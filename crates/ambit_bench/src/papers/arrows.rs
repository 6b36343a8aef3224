//! SEVE, Figure 3. C shoots B, and a moment later B shoots A, who sees B and not C.

use std::time::Duration;

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_ambit::{Controls, prelude::*};
use bevy_ambit_testing::Simulation;
use serde::{Deserialize, Serialize};

use super::{Finding, Lab, Table};

#[derive(Component, Serialize, Deserialize)]
struct Alive(bool);

#[derive(Serialize, Deserialize)]
struct Shoot(Entity);

impl Action for Shoot {
    const EVALUATION: Evaluation = Evaluation::Client;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.read::<Alive>(footprint.actor()).write::<Alive>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        if txn.get::<Alive>(txn.actor())?.0 {
            txn.set(self.0, Alive(false))
        } else {
            Err(Rejection::because("the dead do not shoot"))
        }
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// The visibility filter: the server only passes a shot on to those who see the shooter, and each
/// applies it to its own copies.
#[derive(Clone, Serialize, Deserialize)]
struct Shot([Entity; 2]);

impl NetMessage for Shot {
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = self.0.map(|it| mapper.get_mapped(it));
    }
}

fn game(app: &mut App) {
    let relay =
        |mut shots: MessageReader<FromClient<Shot>>, clients: Query<&Controls>, mut post: Post| {
            for shot in shots.read().filter(|it| clients.contains(it.client)) {
                post.to_clients(To::Seeing(shot.0[0]), shot.message.clone());
            }
        };
    let apply = |mut shots: MessageReader<FromServer<Shot>>, mut all: Query<&mut Alive>| {
        for &Shot([shooter, target]) in shots.read().map(|it| &it.message) {
            if all.get(shooter).is_ok_and(|it| it.0) {
                all.get_mut(target).into_iter().for_each(|mut it| it.0 = false);
            }
        }
    };
    app.replicate_motion::<Transform>()
        .replicate::<Alive>()
        .add_action::<Shoot>()
        .add_client_message::<Shot>()
        .add_server_message::<Shot>()
        .add_systems(Update, (relay, apply));
}

/// Whether anyone ends up wrong about themselves or their target.
fn diverges(delay: Duration, is_filtered: bool) -> bool {
    let mut sim = Simulation::new(1, game);
    sim.skip_checks();
    let players = [(); 3]
        .map(|()| sim.join(LinkConditions::default().with_round_trip(Duration::from_millis(238))));
    let avatars = [0, 1, 2].map(|n| {
        let (client, at) =
            (sim.client_entity(players[n]), Transform::from_xyz(25.0 * n as f32, 0.0, 0.0));
        let ties =
            (ControlledBy(client), Pivot::of(client), ConsistencyZones::new([Zone::within(30.0)]));
        sim.server().spawn((Replicated, at, Alive(true), ties)).id()
    });
    sim.run_for(Duration::from_secs(2));
    for (archer, wait) in [(2, delay), (1, Duration::from_secs(3))] {
        let seen = [archer, archer - 1]
            .map(|n| sim.replica(players[archer], avatars[n]).expect("neighbours see each other"));
        let world = sim.client(players[archer]);
        // One who knows that they are dead does not try.
        if !world.get::<Alive>(seen[0]).is_some_and(|it| it.0) {
        } else if is_filtered {
            world
                .run_system_once(move |mut post: Post| post.to_server(Shot(seen)))
                .expect("it has the plugins");
        } else {
            Simulation::submit_in(world, seen[0], Shoot(seen[1]));
        }
        sim.run_for(wait);
    }
    // C has shot first, so B is dead and A is not.
    let is_right = |(player, avatar, is_alive): (usize, usize, bool)| {
        sim.seen::<Alive>(players[player], avatars[avatar]).is_some_and(|it| it.0 == is_alive)
    };
    ![(0, 0, true), (1, 0, true), (1, 1, false), (2, 1, false)].into_iter().all(is_right)
}

pub fn run(lab: &Lab) -> Finding {
    let row = |millis| {
        (
            millis,
            [true, false]
                .map(|is_filtered| {
                    lab.done(f64::from(diverges(Duration::from_millis(millis), is_filtered)))
                })
                .into(),
        )
    };
    let axes = ("ms between the shots", "1 if a client differs from the serial result for good");
    let table = Table::new(
        axes,
        &["visibility filter", "closure"],
        [20, 80, 140, 200, 320, 500, 800].map(row),
    );
    Finding {
        claims: vec![
            ("a visibility filter diverges within a round trip", table.column(0)[..4] == [1.0; 4]),
            ("the closure never does", table.column(1) == [0.0; 7]),
        ],
        tables: vec![table],
    }
}
