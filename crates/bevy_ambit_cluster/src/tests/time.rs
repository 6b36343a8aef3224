//! One pause and one speed for all servers.

use bevy::prelude::*;
use bevy_ambit::prelude::*;

use super::{game::Walk, ms, realm::Realm};

fn time(realm: &mut Realm, server: usize) -> Mut<'_, Time<Virtual>> {
    realm.server(server).resource_mut()
}

#[track_caller]
fn assert_all_have(realm: &mut Realm, is_paused: bool, speed: f32) {
    for server in realm.serving() {
        let time = time(realm, server);
        assert_eq!(
            (time.is_paused(), time.relative_speed()),
            (is_paused, speed),
            "server {server}"
        );
    }
}

fn place(realm: &mut Realm, id: NetId) -> f32 {
    realm.master(id).get::<Transform>().unwrap().translation.x
}

#[test]
fn a_pause_and_a_speed_set_on_different_servers_reach_all_and_outlast_them() {
    let mut realm = Realm::new(3);
    time(&mut realm, 2).pause();
    time(&mut realm, 0).set_relative_speed(0.5);
    realm.run_for(ms(100));
    assert_all_have(&mut realm, true, 0.5);

    realm.servers[0] = None;
    realm.servers[2] = None;
    realm.run_until(|realm| realm.cluster(1).is_leading());
    let joiner = realm.start_server();
    realm.run_for(ms(1_000));
    assert_all_have(&mut realm, true, 0.5);

    time(&mut realm, joiner).unpause();
    realm.run_for(ms(100));
    assert_all_have(&mut realm, false, 0.5);
}

#[test]
fn servers_that_set_different_speeds_while_apart_agree_on_the_later() {
    let mut realm = Realm::new(2);
    realm.isolate(1, true);
    time(&mut realm, 0).set_relative_speed(2.0);
    realm.run_for(ms(100));
    time(&mut realm, 1).set_relative_speed(3.0);
    realm.run_for(ms(100));
    realm.isolate(1, false);
    realm.run_for(ms(1_000));
    assert_all_have(&mut realm, false, 3.0);
}

#[test]
fn a_glide_keeps_its_distance_through_a_pause_at_any_point_of_a_handoff() {
    for frames_before in (0..60).step_by(7) {
        let mut realm = Realm::new(2);
        let (walker, onlooker) = (realm.join(0, -10.0), realm.join(1, 60.0));
        let avatar = realm.avatar(walker);
        realm.act(walker, Walk(Vec3::X * 50.0));
        realm.run_for(ms(20) * frames_before);
        time(&mut realm, 1).pause();
        realm.run_for(ms(400));
        let paused_at = place(&mut realm, avatar);
        realm.run_for(ms(1_000));
        assert_eq!(place(&mut realm, avatar), paused_at, "after {frames_before} frames");
        for client in [walker, onlooker] {
            assert_eq!(realm.seen::<Transform>(client, avatar).unwrap().translation.x, paused_at);
        }

        time(&mut realm, 0).unpause();
        time(&mut realm, 0).set_relative_speed(2.0);
        realm.run_for(ms(1_200));
        assert!((place(&mut realm, avatar) - 50.0).abs() < 0.05, "after {frames_before} frames");
        assert_eq!(realm.home(avatar), Some(1));
        realm.assert_converges();
        realm.assert_no_errors();
    }
}

#[test]
fn a_paused_glider_is_recovered_from_the_store_where_it_stood() {
    let mut realm = Realm::new(2);
    let walker = realm.join(1, 300.0);
    let avatar = realm.avatar(walker);
    realm.act(walker, Walk(Vec3::X * 900.0));
    realm.run_for(ms(500));
    time(&mut realm, 1).pause();
    realm.run_for(ms(3_000));
    let paused_at = place(&mut realm, avatar);
    realm.servers[1] = None;
    realm.run_until(|realm| realm.home(avatar) == Some(0));
    assert!((place(&mut realm, avatar) - paused_at).abs() < 0.01);
    assert_all_have(&mut realm, true, 1.0);
}
