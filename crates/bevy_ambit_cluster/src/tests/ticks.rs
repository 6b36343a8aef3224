//! Prediction and lag compensation across a border.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use serde::{Deserialize, Serialize};

use super::{harness::TestCluster, ms};
use crate::Engines;

#[derive(Resource, Clone, Default, Serialize, Deserialize)]
pub struct Stick(pub Vec3);

#[derive(Clone, Serialize, Deserialize)]
struct Fire(Dir3);

#[derive(Component, Clone, Default, Serialize, Deserialize)]
pub struct Runner {
    velocity: Vec3,
    pub shots: u32,
}

/// It runs to and fro along z.
#[derive(Component, Clone, Serialize, Deserialize)]
struct Target;

#[derive(Resource, Default)]
struct Hits(u32);

/// Each server adds it in a tick, as a physics engine does with its solver's state.
#[derive(Component)]
struct Scratch;

fn add_scratch(
    bare: Query<Entity, (With<Runner>, With<Simulated>, Without<Scratch>)>,
    mut commands: Commands,
) {
    for entity in &bare {
        commands.entity(entity).insert(Scratch);
    }
}

pub fn with_ticks(app: &mut App) {
    let steer =
        |avatar: Single<Entity, With<Controlled>>, stick: Res<Stick>, mut inputs: Inputs| {
            inputs.set(*avatar, stick.clone());
        };
    let equip = |fresh: Query<Entity, (With<Owned>, With<Pivot>, Without<Runner>)>,
                 mut commands: Commands| {
        for entity in &fresh {
            let zones = ConsistencyZones::new([
                Zone::within(5.0).predicted(),
                Zone::within(60.0).interpolated(),
            ]);
            commands.entity(entity).insert((Runner::default(), zones));
        }
    };
    app.init_resource::<Stick>()
        .init_resource::<Hits>()
        .add_input::<Stick>()
        .add_press::<Fire>()
        .predict::<Runner>()
        .replicate::<Target>()
        .add_systems(PreUpdate, steer)
        .add_systems(Update, equip)
        .add_systems(Simulate, (run, patrol, add_scratch).chain());
}

fn run(
    mut runners: Query<
        (Entity, &Input<Stick>, &InputPress<Fire>, &mut Runner, &mut Transform),
        With<Simulated>,
    >,
    (rewind, time, mut hits): (Rewind, Res<Time>, ResMut<Hits>),
) {
    for (entity, stick, fire, mut runner, mut transform) in &mut runners {
        runner.velocity = runner.velocity.move_towards(stick.0 * 8.0, 40.0 * time.delta_secs());
        transform.translation += runner.velocity * time.delta_secs();
        if let Some(&Fire(aim)) = fire.get() {
            runner.shots += 1;
            hits.0 += u32::from(
                rewind
                    .seen_by(entity)
                    .cast_ray(Ray3d::new(transform.translation, aim), 50.0)
                    .is_some(),
            );
        }
    }
}

fn patrol(
    mut targets: Query<&mut Transform, (With<Target>, With<Simulated>)>,
    tick: Res<WorldTick>,
) {
    for mut transform in &mut targets {
        transform.translation.z += if (tick.get() / 20).is_multiple_of(2) { 0.125 } else { -0.125 };
    }
}

fn two_servers(round_trip: u64) -> TestCluster {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = with_ticks;
    cluster.link = LinkConditions::default().with_round_trip(ms(round_trip)).with_loss(0.02);
    cluster.with_strips(2)
}

pub fn fire(cluster: &mut TestCluster, client: usize, aim: Dir3) {
    let press =
        |In(aim): In<Dir3>, avatar: Single<Entity, With<Controlled>>, mut inputs: Inputs| {
            inputs.press(*avatar, Fire(aim));
        };
    cluster.client(client).run_system_cached_with(press, aim).unwrap();
}

#[test]
fn a_predicted_player_runs_through_a_handoff_with_no_correction_and_each_press_counts_once() {
    for round_trip in [0, 200] {
        let mut cluster = two_servers(round_trip);
        let client = cluster.join(0, -12.0);
        let avatar = cluster.avatar(client);
        cluster.run_for(ms(1_500));
        let rollbacks = cluster.client(client).resource::<TickStats>().rollbacks;
        for frame in 0..300 {
            cluster.client(client).insert_resource(Stick(vec3(
                1.0,
                0.0,
                (frame as f32 / 9.0).sin(),
            )));
            if frame % 5 == 0 {
                fire(&mut cluster, client, Dir3::Y);
            }
            cluster.step();
            let timeline = cluster.seen::<CurrentTimeline>(client, avatar);
            assert_eq!(
                timeline.map(|timeline| timeline.get()),
                Some(Timeline::Predicted),
                "in frame {frame}"
            );
        }
        cluster.run_for(ms(1_000));
        assert_eq!((cluster.home(avatar), cluster.changes(client)), (Some(1), 1));
        assert_eq!(
            cluster.client(client).resource::<TickStats>().rollbacks,
            rollbacks,
            "at {round_trip} ms"
        );
        assert_eq!(cluster.master(avatar).get::<Runner>().unwrap().shots, 60);
        cluster.assert_no_errors();
    }
}

#[test]
fn a_player_hits_what_it_sees_of_a_target_that_another_server_has() {
    let mut cluster = two_servers(200);
    let client = cluster.join(0, -10.0);
    let avatar = cluster.avatar(client);
    let target = cluster
        .spawn(1, (Replicated, Target, Hitbox::sphere(0.5), Transform::from_xyz(15.0, 0.0, 0.0)));
    cluster.run_for(ms(2_500));
    for _ in 0..30 {
        let [from, to] =
            [avatar, target].map(|id| cluster.seen::<Transform>(client, id).unwrap().translation);
        fire(&mut cluster, client, Dir3::new(to - from).unwrap());
        cluster.run_for(ms(60));
    }
    cluster.run_for(ms(600));
    assert_eq!((cluster.home(avatar), cluster.home(target)), (Some(0), Some(1)));
    assert_eq!(cluster.server(0).resource::<Hits>().0, 30);
}

#[test]
fn a_server_that_joins_after_a_pause_has_the_same_tick() {
    let mut cluster = two_servers(0);
    cluster.server(1).resource_mut::<Time<Virtual>>().pause();
    cluster.run_for(ms(1_000));
    cluster.server(0).resource_mut::<Time<Virtual>>().unpause();
    cluster.run_for(ms(200));
    cluster.start_server();
    cluster.run_for(ms(3_000));
    let ticks = [0, 1, 2].map(|server| cluster.server(server).resource::<WorldTick>().get());
    assert!(ticks.iter().all(|tick| tick.abs_diff(ticks[0]) <= 2), "{ticks:?}");
    assert!((230..250).contains(&ticks[0]), "{ticks:?}");
}
