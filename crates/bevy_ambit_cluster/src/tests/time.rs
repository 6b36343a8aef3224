//! One pause and one speed for all servers.

use bevy::prelude::*;
use bevy_ambit::prelude::*;

use super::{game::Walk, harness::TestCluster, ms};

fn time(cluster: &mut TestCluster, server: usize) -> Mut<'_, Time<Virtual>> {
    cluster.server(server).resource_mut()
}

#[track_caller]
fn assert_all_have(cluster: &mut TestCluster, is_paused: bool, speed: f32) {
    for server in cluster.serving() {
        let time = time(cluster, server);
        assert_eq!(
            (time.is_paused(), time.relative_speed()),
            (is_paused, speed),
            "server {server}"
        );
    }
}

fn place(cluster: &mut TestCluster, id: NetId) -> f32 {
    cluster.master(id).get::<Transform>().unwrap().translation.x
}

#[test]
fn a_pause_and_a_speed_set_on_different_servers_reach_all_and_outlast_them() {
    let mut cluster = TestCluster::new(3);
    time(&mut cluster, 2).pause();
    time(&mut cluster, 0).set_relative_speed(0.5);
    cluster.run_for(ms(100));
    assert_all_have(&mut cluster, true, 0.5);

    cluster.servers[0] = None;
    cluster.servers[2] = None;
    cluster.run_until(|cluster| cluster.status(1).is_leading());
    let joiner = cluster.start_server();
    cluster.run_for(ms(1_000));
    assert_all_have(&mut cluster, true, 0.5);

    time(&mut cluster, joiner).unpause();
    cluster.run_for(ms(100));
    assert_all_have(&mut cluster, false, 0.5);
}

#[test]
fn servers_that_set_different_speeds_while_apart_agree_on_the_later() {
    let mut cluster = TestCluster::new(2);
    cluster.isolate(1, true);
    time(&mut cluster, 0).set_relative_speed(2.0);
    cluster.run_for(ms(100));
    time(&mut cluster, 1).set_relative_speed(3.0);
    cluster.run_for(ms(100));
    cluster.isolate(1, false);
    cluster.run_for(ms(1_000));
    assert_all_have(&mut cluster, false, 3.0);
}

#[test]
fn a_glide_keeps_its_distance_through_a_pause_at_any_point_of_a_handoff() {
    for frames_before in (0..60).step_by(7) {
        let mut cluster = TestCluster::new(2);
        let walker = cluster.join(0, -10.0);
        let onlooker = cluster.join(1, 60.0);
        let avatar = cluster.avatar(walker);
        cluster.act(walker, Walk(Vec3::X * 50.0));
        cluster.run_for(ms(20) * frames_before);
        time(&mut cluster, 1).pause();
        cluster.run_for(ms(400));
        let paused_at = place(&mut cluster, avatar);
        cluster.run_for(ms(1_000));
        assert_eq!(place(&mut cluster, avatar), paused_at, "after {frames_before} frames");
        for client in [walker, onlooker] {
            assert_eq!(cluster.seen::<Transform>(client, avatar).unwrap().translation.x, paused_at);
        }

        time(&mut cluster, 0).unpause();
        time(&mut cluster, 0).set_relative_speed(2.0);
        cluster.run_for(ms(1_200));
        assert!((place(&mut cluster, avatar) - 50.0).abs() < 0.05, "after {frames_before} frames");
        assert_eq!(cluster.home(avatar), Some(1));
        cluster.assert_converges();
        cluster.assert_no_errors();
    }
}

#[test]
fn a_paused_glider_is_recovered_from_the_store_where_it_stood() {
    let mut cluster = TestCluster::new(2);
    let walker = cluster.join(1, 300.0);
    let avatar = cluster.avatar(walker);
    cluster.act(walker, Walk(Vec3::X * 900.0));
    cluster.run_for(ms(500));
    time(&mut cluster, 1).pause();
    cluster.run_for(ms(3_000));
    let paused_at = place(&mut cluster, avatar);
    cluster.servers[1] = None;
    cluster.run_until(|cluster| cluster.home(avatar) == Some(0));
    assert!((place(&mut cluster, avatar) - paused_at).abs() < 0.01);
    assert_all_have(&mut cluster, true, 1.0);
}
