//! Negrão's thesis, sections 5.1 and 5.2.3: objects of 200 bytes that move, with no dead reckoning.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::{Cluster, ClusterStats};
use bevy_ambit_store::StoreAppExt;
use bevy_ambit_testing::Simulation;
use serde::{Deserialize, Serialize};

use super::{Finding, Lab, Table, campus::Campus};
use crate::walk::{Heading, ROUND, Square};

const PLAYERS: usize = 100;
const MEASURED: Duration = Duration::from_secs(30);

/// A radius, and its bounds on time, in rounds, and on sequence. Zero is no bound.
type Ring = (f32, u32, u32);

#[derive(Component, Serialize, Deserialize)]
struct Object(Vec2, Vec<u8>);

fn game(app: &mut App, side: f32, rings: &[Ring], rounds_per_update: u32) {
    let zone = |&(radius, rounds, updates): &Ring| {
        let mut zone = Zone::within(radius);
        (zone.bounds.time, zone.bounds.sequence) =
            ((rounds > 0).then(|| ROUND * rounds), (updates > 0).then_some(updates));
        zone
    };
    let zones = ConsistencyZones::new(rings.iter().map(zone)).with_shape(ZoneShape::Square);
    let welcome =
        move |joined: On<ClientJoined>, mut square: ResMut<Square>, mut commands: Commands| {
            let (at, heading) = square.any_start();
            // With its position and its length, this is 200 bytes on the wire.
            let body = (
                Replicated,
                Transform::from_translation(at.extend(0.0)),
                heading,
                Object(at, vec![0; 191]),
            );
            commands.spawn((
                body,
                ControlledBy(joined.client),
                Pivot::of(joined.client),
                zones.clone(),
            ));
        };
    let mut filler = fastrand::Rng::with_seed(1);
    let walk = move |mut all: Query<(&mut Transform, &mut Heading, &mut Object), With<Owned>>,
                     mut square: ResMut<Square>| {
        for (mut transform, mut heading, mut object) in &mut all {
            object.0 =
                (0..rounds_per_update).fold(object.0, |at, _| square.stride(at, &mut heading));
            transform.translation = object.0.extend(0.0);
            // The thesis sends whole objects. Of one that mostly stayed the same, Ambit would send a delta.
            filler.fill(&mut object.1);
        }
    };
    app.insert_resource(Square::new(side))
        .insert_resource(Time::<Fixed>::from_duration(ROUND * rounds_per_update))
        .replicate::<Object>()
        .add_observer(welcome)
        .add_systems(FixedUpdate, walk);
}

/// Bytes a second to each client.
fn measure(rings: &'static [Ring], rounds_per_update: u32) -> f64 {
    let mut sim = Simulation::new(1, move |app| game(app, 1_000.0, rings, rounds_per_update));
    sim.skip_checks();
    sim.set_frame(ROUND);
    (0..PLAYERS).for_each(|_| _ = sim.dial(default(), |_| {}));
    sim.run_for(Duration::from_secs(5));
    let before = sim.server().resource::<AmbitStats>().payload_bytes_sent;
    sim.run_for(MEASURED);
    (sim.server().resource::<AmbitStats>().payload_bytes_sent - before) as f64
        / PLAYERS as f64
        / MEASURED.as_secs_f64()
}

pub fn bandwidth(lab: &Lab) -> Finding {
    let variations: [(&str, f64, &[Ring]); 9] = [
        ("Aura1", f64::NAN, &[(40.0, 0, 0)]),
        ("Aura2", f64::NAN, &[(80.0, 0, 0)]),
        ("VFC2", f64::NAN, &[(40.0, 3, 0), (80.0, 10, 10), (120.0, 50, 10)]),
        ("Aura3", f64::NAN, &[(120.0, 0, 0)]),
        ("vector 1", 2_150.0, &[(40.0, 3, 0), (250.0, 50, 10)]),
        ("vector 2", 2_800.0, &[(40.0, 3, 0), (150.0, 50, 10), (350.0, 80, 20)]),
        ("vector 3", 2_315.0, &[(80.0, 3, 0), (200.0, 50, 10)]),
        ("vector 4", 2_640.0, &[(80.0, 3, 0), (150.0, 50, 10), (250.0, 80, 20)]),
        ("aura 200", 5_760.0, &[(200.0, 0, 0)]),
    ];
    let row = |(name, paper, rings)| {
        (
            name,
            [1, 2, 5, 10]
                .map(|rounds| lab.done(measure(rings, rounds)))
                .into_iter()
                .chain([paper])
                .collect(),
        )
    };
    let columns = ["10 updates a second", "5", "2", "1", "the thesis"];
    let table =
        Table::new(("variation", "bytes a second to each client"), &columns, variations.map(row));
    // The thesis does not give its clients' rate. At this one, its aura of 200 costs what it says.
    let cells = table.column(2);
    Finding {
        claims: vec![
            ("Aura2 costs less than VFC2", cells[1] < cells[2]),
            ("VFC2 costs less than Aura3", cells[2] < cells[3]),
            (
                "four vectors that reach 200 or further cost less than an aura of 200",
                cells[4..8].iter().all(|it| *it < cells[8]),
            ),
        ],
        tables: vec![table],
    }
}

pub fn synchronisation(lab: &Lab) -> Finding {
    const SIDE: f32 = 5_000.0;
    const LENGTH: Duration = Duration::from_secs(120);
    let row = |(across, stated, counted): (u32, f64, f64)| {
        let game = |app: &mut App| {
            game(app, SIDE, &[(120.0, 3, 0), (200.0, 10, 5), (500.0, 50, 10)], 1);
            app.replicate::<Transform>().persist::<Heading>("heading");
            app.world_mut().resource_mut::<AmbitSettings>().top_speed = 20.0;
        };
        let mut campus = Campus::new(game, across, SIDE, PLAYERS, ROUND / 2);
        let total = |campus: &Campus, of: fn(&ClusterStats) -> u64| {
            campus.servers.iter().map(|it| of(&it.world().resource::<Cluster>().stats)).sum::<u64>()
                as f64
        };
        let read = |campus: &Campus| {
            [
                total(campus, |it| it.viewpoint_updates.iter().sum()),
                total(campus, |it| it.viewpoints_updated),
            ]
        };
        let before = read(&campus);
        campus.run_for(LENGTH);
        let [notices, positions] = [0, 1].map(|n| read(&campus)[n] - before[n]);
        let updates = PLAYERS as f64 * LENGTH.div_duration_f64(ROUND);
        lab.done((
            across * across,
            vec![
                notices / updates,
                notices / positions,
                stated,
                counted,
                f64::from(across * across - 1),
            ],
        ))
    };
    let columns = [
        "each update",
        "each that is forwarded",
        "the thesis, as stated",
        "from its counts",
        "replicated: all the others",
    ];
    let table = Table::new(
        ("servers", "other servers that a pivot's update reaches"),
        &columns,
        [(2, 1.12, 1.12), (3, 1.27, 1.48)].map(row),
    );
    Finding {
        claims: vec![(
            "an update reaches fewer than two other servers, on 4 and on 9",
            table.rows.iter().all(|row| row.1[0] > 0.0 && row.1[1] < 2.0),
        )],
        tables: vec![table],
    }
}
