//! avian's bodies across a border.

use avian2d::prelude::*;
use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_avian::dim2::AmbitAvianPlugin;
use serde::{Deserialize, Serialize};

use super::{harness::TestCluster, ms};
use crate::Engines;

#[derive(Resource, Clone, Default, Serialize, Deserialize)]
struct Stick(f32);

fn block() -> impl Bundle {
    (RigidBody::Dynamic, Collider::rectangle(1.0, 1.0), LockedAxes::ROTATION_LOCKED)
}

fn with_physics(app: &mut App) {
    let steer =
        |avatar: Single<Entity, With<Controlled>>, stick: Res<Stick>, mut inputs: Inputs| {
            inputs.set(*avatar, stick.clone());
        };
    let run = |mut players: Query<(&Input<Stick>, &mut LinearVelocity), With<Simulated>>| {
        for (stick, mut velocity) in &mut players {
            velocity.x = 5.0 * stick.0;
        }
    };
    app.add_plugins((TransformPlugin, AmbitAvianPlugin))
        .init_resource::<Stick>()
        .add_input::<Stick>()
        .add_systems(PreUpdate, steer)
        .add_systems(Simulate, run.before(PhysicsSystems::First));
    app.world_mut().spawn((
        RigidBody::Static,
        Collider::rectangle(200.0, 1.0),
        Transform::from_xyz(0.0, -1.0, 0.0),
    ));
}

fn two_servers() -> TestCluster {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = with_physics;
    cluster.link = LinkConditions::default().with_round_trip(ms(200)).with_loss(0.02);
    cluster.with_strips(2)
}

#[test]
fn a_predicted_body_runs_through_a_handoff_and_is_never_drawn_back_or_in_the_floor() {
    let mut cluster = two_servers();
    let client = cluster.join(0, -6.0);
    let avatar = cluster.avatar(client);
    let zones =
        ConsistencyZones::new([Zone::within(5.0).predicted(), Zone::within(60.0).interpolated()]);
    cluster.master(avatar).insert((block(), zones));
    cluster.run_for(ms(1_500));
    cluster.client(client).insert_resource(Stick(1.0));
    let mut last = -6.01;
    for frame in 0..240 {
        cluster.step();
        let drawn = cluster.seen::<GlobalTransform>(client, avatar).unwrap().translation();
        assert!(drawn.x >= last && drawn.y.abs() < 0.05, "{drawn} after {last}, in frame {frame}");
        last = drawn.x;
    }
    assert_eq!((cluster.home(avatar), cluster.changes(client)), (Some(1), 1));
    cluster.assert_no_errors();
}

#[test]
fn a_sleeping_body_goes_to_another_server_whole_and_can_be_moved_there() {
    let mut cluster = two_servers();
    let body = cluster.spawn(1, (Replicated, block(), Transform::from_xyz(3.0, 1.0, 0.0)));
    cluster.run_until(|cluster| cluster.master(body).contains::<Sleeping>());
    cluster.status(1).leave();
    cluster.run_until(|cluster| cluster.home(body) == Some(0));
    cluster.run_for(ms(500));
    let at = cluster.master(body).get::<Transform>().unwrap().translation;
    assert!(at.distance(Vec3::X * 3.0) < 0.05, "{at}");
    cluster.master(body).insert(LinearVelocity(Vec2::Y * 5.0));
    cluster.run_for(ms(300));
    assert!(cluster.master(body).get::<Transform>().unwrap().translation.y > 0.5);
    cluster.assert_no_errors();
}
