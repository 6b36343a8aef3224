//! Morgan, section 3. Movers cross a watcher's aura; the paper claims, and does not measure, that
//! checking auras from time to time misses fast ones, and that predicting their reach does not.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_testing::Simulation;

use super::{Finding, Lab, Table};

const AURA: f32 = 20.0;
const MOVERS: usize = 200;
const FRAME: Duration = Duration::from_millis(5);

#[derive(Component)]
struct Speed(f32);

/// The percent of crossings in which the watcher's client never had the mover while that was in the aura.
fn missed(speed: f32, is_predicted: bool, round_trip: u64) -> f64 {
    let mut sim = Simulation::new(1, |app| {
        app.replicate_motion::<Transform>().add_systems(
            Update,
            |mut movers: Query<(&mut Transform, &Speed)>| {
                movers
                    .iter_mut()
                    .for_each(|(mut at, speed)| at.translation.x += speed.0 * FRAME.as_secs_f32())
            },
        );
    });
    sim.skip_checks();
    sim.set_frame(FRAME);
    let player =
        sim.join(LinkConditions::default().with_round_trip(Duration::from_millis(round_trip)));
    let ties = (Pivot::of(sim.client_entity(player)), ConsistencyZones::new([Zone::within(AURA)]));
    sim.server().spawn((Replicated, Transform::default(), ties));
    let mut rng = fastrand::Rng::with_seed(1);
    let mover = |_| {
        // It is level with the watcher after one to two seconds, and passes within half of the aura.
        let at =
            Transform::from_xyz(-AURA - speed * (1.0 + rng.f32()), AURA * (rng.f32() - 0.5), 0.0);
        let mut mover = sim.server().spawn((Replicated, at, Speed(speed)));
        if is_predicted {
            mover.insert(TopSpeed(speed));
        }
        (mover.id(), false)
    };
    let mut movers = Vec::from_iter((0..MOVERS).map(mover));
    for _ in 0..((2.0 + 2.0 * AURA / speed) / FRAME.as_secs_f32()) as u32 {
        sim.step();
        for (mover, is_met) in &mut movers {
            let is_inside = sim
                .server()
                .get::<Transform>(*mover)
                .is_some_and(|it| it.translation.length() <= AURA);
            *is_met |= is_inside && sim.replica(player, *mover).is_some();
        }
    }
    100.0 * movers.iter().filter(|it| !it.1).count() as f64 / MOVERS as f64
}

pub fn run(lab: &Lab) -> Finding {
    let row = |speed| {
        (
            speed,
            [(false, 0), (true, 100), (false, 100)]
                .map(|(is_predicted, round_trip)| lab.done(missed(speed, is_predicted, round_trip)))
                .into(),
        )
    };
    let axes = ("speed, units a second", "percent of crossings missed");
    let table = Table::new(
        axes,
        &[
            "each round, no delay",
            "with a top speed, 100 ms round trip",
            "each round, 100 ms round trip",
        ],
        [20.0, 100.0, 300.0, 500.0, 1_000.0, 3_000.0].map(row),
    );
    Finding {
        claims: vec![
            (
                "periodic checks of auras miss interactions",
                table.column(0)[0] == 0.0 && table.column(0)[5] > 0.0,
            ),
            ("prediction misses none", table.column(1) == [0.0; 6]),
        ],
        tables: vec![table],
    }
}
