//! Seeing across a border.

use bevy::prelude::*;
use bevy_ambit::{NetIds, OutOfView, prelude::*};

use super::{
    game::*,
    harness::{FRAME, TestCluster},
    ms,
};
use crate::prelude::*;

fn copy(cluster: &mut TestCluster, server: usize, id: NetId) -> Option<Entity> {
    cluster.server(server).resource::<NetIds>().entity(id)
}

#[test]
fn a_server_has_replicas_only_while_its_pivots_reach_them() {
    let mut cluster = TestCluster::new(3);
    let [near, far, beyond] = [(1, 50.0), (1, 600.0), (2, 1_050.0)]
        .map(|(n, x)| cluster.spawn(n, (Replicated, at(x), Purse(1))));
    let client = cluster.join(0, -20.0);
    cluster.assert_converges();
    let replica = copy(&mut cluster, 0, near).unwrap();
    assert!(
        cluster.server(0).get::<Replica>(replica).is_some()
            && cluster.server(0).get::<Owned>(replica).is_none()
    );
    assert_eq!([far, beyond].map(|id| copy(&mut cluster, 0, id)), [None; 2]);
    assert_eq!([0, 1, 2].map(|n| cluster.status(n).stats.neighbours), [1, 0, 0]);

    // A pivot that sees further reaches a server that is no neighbour.
    let avatar = cluster.avatar(client);
    cluster.master(avatar).insert(ConsistencyZones::new([Zone::within(1_100.0)]));
    cluster.run_until(|cluster| cluster.replica(client, beyond).is_some());
    cluster.master(avatar).insert(ConsistencyZones::new([Zone::within(SIGHT)]));
    cluster.act(client, Walk(Vec3::X * -300.0));
    cluster.run_for(ms(8_000));
    assert_eq!((cluster.status(0).stats.replicas, cluster.status(0).stats.neighbours), (0, 0));
    let sent = cluster.status(1).stats.bytes_sent;
    for coins in 0..100 {
        cluster.master(near).insert(Purse(coins));
        cluster.step();
    }
    assert!(cluster.status(1).stats.bytes_sent - sent < 100, "it has sent more than its pings");
}

#[test]
fn bounds_hold_end_to_end_with_one_hop_more() {
    for (zone, most) in [
        (Zone::within(SIGHT), 5),
        (Zone::within(SIGHT).time(ms(500)), 25),
        (Zone::within(SIGHT).sequence(12), 15),
    ] {
        let mut cluster = TestCluster::new(2);
        let client = cluster.join(0, -20.0);
        let avatar = cluster.avatar(client);
        cluster.master(avatar).insert(ConsistencyZones::new([zone]));
        let ids =
            [(0, -50.0), (1, 50.0)].map(|(n, x)| cluster.spawn(n, (Replicated, at(x), Purse(0))));
        cluster.assert_converges();
        let mut worst = [0; 2];
        for frame in 1..=200 {
            for id in &ids {
                cluster.master(*id).insert(Purse(frame));
            }
            cluster.step();
            worst = [0, 1]
                .map(|n| worst[n].max(frame - cluster.seen::<Purse>(client, ids[n]).unwrap().0));
        }
        // The bus takes a frame. A loose bound is used, and is not used twice.
        assert!(
            worst[0] <= most && worst[1] <= most + 1 && worst[1] + 6 >= most,
            "{worst:?} frames of {FRAME:?}"
        );
    }
}

#[test]
fn what_is_hidden_stays_hidden_across_a_border() {
    let mut cluster = TestCluster::new(2);
    let friend = cluster.join(1, 20.0);
    let stranger = cluster.join(0, -20.0);
    let avatar = cluster.avatar(friend);
    let client = cluster.master(avatar).get::<ControlledBy>().unwrap().0;
    let secret = cluster.spawn(1, (Replicated, at(40.0), VisibleTo(vec![client])));
    let below = cluster.spawn(1, (Replicated, at(40.0), Layer(2)));
    let tower = cluster.spawn(1, (Replicated, at(900.0), Aura(900.0)));
    cluster.act(friend, Walk(Vec3::X * -20.0));
    cluster.run_for(ms(4_000));
    assert_eq!(cluster.home(avatar), Some(0));
    let sees = |cluster: &mut TestCluster, client| {
        [secret, below, tower].map(|id| cluster.replica(client, id).is_some())
    };
    assert_eq!(
        [friend, stranger].map(|client| sees(&mut cluster, client)),
        [[true, false, true], [false, false, true]]
    );
    cluster.master(secret).remove::<VisibleTo>();
    cluster.run_until(|cluster| cluster.replica(stranger, secret).is_some());
}

#[test]
fn an_aura_is_seen_from_far_beyond_its_region() {
    let mut cluster = TestCluster::new(3);
    let client = cluster.join(0, -500.0);
    let tower = cluster.spawn(2, (Replicated, at(1_500.0), Aura(1_950.0)));
    cluster.run_until(|cluster| cluster.replica(client, tower).is_some());
}

#[test]
fn a_reference_outlasts_its_target_being_out_of_every_view() {
    let mut cluster = TestCluster::new(2);
    let target = cluster.spawn(0, (Replicated, at(-30.0)));
    let target_entity = cluster.master(target).id();
    let archer = cluster.spawn(0, (Replicated, at(-40.0), Aim(target_entity)));
    let unnamed = cluster.spawn(0, (Replicated, at(-30.0)));
    for id in [target, unnamed] {
        cluster.master(id).insert(at(50.0));
    }
    cluster.run_for(ms(13_000));
    let world = cluster.server(0);
    let stand_ins = Vec::from_iter(
        world.query::<(Entity, &OutOfView)>().iter(world).map(|(entity, of)| (entity, of.id())),
    );
    assert_eq!(stand_ins, [(target_entity, target)]);

    let client = cluster.join(0, -20.0);
    cluster.assert_converges();
    assert_eq!(copy(&mut cluster, 0, target), Some(target_entity));
    assert_eq!(cluster.seen(client, archer), cluster.replica(client, target).map(Aim));
    cluster.master(archer).insert(at(60.0));
    cluster.run_until(|cluster| cluster.home(archer) == Some(1));
    let there = cluster.master(target).id();
    assert_eq!(cluster.master(archer).get(), Some(&Aim(there)));
}

#[test]
fn messages_cross_with_the_entities_that_they_name() {
    let mut cluster = TestCluster::new(2);
    let near = cluster.join(0, -20.0);
    let far = cluster.join(0, -500.0);
    cluster.run_for(ms(500));
    let bang = cluster.spawn(1, (Replicated, at(30.0)));
    let entity = cluster.master(bang).id();
    cluster.send_to_clients(1, To::Seeing(entity), Shout(1, Some(entity)));
    cluster.send_to_clients(1, To::Near(Vec3::X * 30.0, Layer(0)), Shout(2, None));
    cluster.send_to_clients(1, To::All, Shout(3, None));
    cluster.run_for(ms(1_000));
    let expected = [Shout(1, cluster.replica(near, bang)), Shout(2, None), Shout(3, None)];
    assert_eq!(cluster.log(near).shouts, expected);
    assert_eq!(cluster.log(far).shouts, [Shout(3, None)]);
}

#[test]
fn resources_and_masters_with_no_position_reach_every_client_and_survive_the_leader() {
    let mut cluster = TestCluster::new(3);
    assert_eq!([0, 1, 2].map(|n| cluster.status(n).is_leading()), [true, false, false]);
    let client = cluster.join(2, 1_500.0);
    cluster.server(0).insert_resource(Day(3));
    let score = cluster.spawn(1, (Replicated, Purse(5)));
    cluster.run_for(ms(1_500));
    assert_eq!(
        (cluster.seen(client, score), cluster.client(client).get_resource()),
        (Some(Purse(5)), Some(&Day(3)))
    );

    cluster.servers[0] = None;
    cluster.run_until(|cluster| cluster.status(1).is_leading());
    assert!(!cluster.status(2).is_leading());
    cluster.server(1).resource_mut::<Day>().0 += 1;
    cluster.run_until(|cluster| cluster.client(client).get_resource() == Some(&Day(4)));
}

#[test]
fn all_servers_keep_one_clock() {
    let mut cluster = TestCluster::new(1);
    cluster.run_for(ms(5_130));
    cluster.start_server();
    cluster.run_for(ms(3_000));
    let [first, second] = [0, 1].map(|n| cluster.server(n).resource::<WorldClock>().now());
    assert!(first.abs_diff(second) <= FRAME, "{first:?} and {second:?}");
}

#[test]
fn round_robin_keeps_clients_where_they_were_assigned_and_updates_viewpoints_at_three_rates() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.settings.placement = Placement::RoundRobin;
    for _ in 0..2 {
        cluster.start_server();
    }
    cluster.run_for(ms(600));
    let walker = cluster.join(0, -900.0);
    let other = cluster.join(0, 0.0);
    let avatars = [walker, other].map(|client| cluster.avatar(client));
    let homes = avatars.map(|id| cluster.home(id).unwrap());
    assert_ne!(homes[0], homes[1]);

    cluster.act(walker, Walk(Vec3::X * 50.0));
    let mut updates_in = |seconds: u64| {
        let before = cluster.status(homes[0]).stats.viewpoint_updates;
        for _ in 0..seconds * 50 {
            cluster.step();
            let x = cluster.master(avatars[0]).get::<Transform>().unwrap().translation.x;
            assert!(
                x < 8.0 - SIGHT
                    || cluster
                        .replica(other, avatars[0])
                        .and(cluster.replica(walker, avatars[1]))
                        .is_some(),
                "unseen at {x}"
            );
        }
        [0, 1, 2].map(|rate| cluster.status(homes[0]).stats.viewpoint_updates[rate] - before[rate])
    };
    updates_in(1);
    let far = updates_in(5);
    let near = updates_in(14);
    let meeting = updates_in(3);
    assert!(
        matches!(far, [0, 0, 1..=2]) && (2..40).contains(&near[1]) && meeting[0] >= 28,
        "{far:?} {near:?} {meeting:?}"
    );

    cluster.act_on(walker, avatars[1], Take::<EXACT>);
    assert_eq!(cluster.outcome(walker), Outcome::Confirmed);
    cluster.assert_converges();
    assert_eq!(avatars.map(|id| cluster.home(id).unwrap()), homes);
}

#[test]
fn a_small_change_to_a_large_value_crosses_a_border_as_a_delta() {
    let mut cluster = TestCluster::new(2);
    let list = cluster.spawn(1, (Replicated, at(50.0), Counted((1_000..3_000).collect())));
    let client = cluster.join(0, -20.0);
    cluster.assert_converges();
    let sent = cluster.status(1).stats.bytes_sent;
    for step in 0..100 {
        cluster.master(list).get_mut::<Counted>().unwrap().0[step * 7] += 1;
        cluster.step();
    }
    cluster.run_for(ms(500));
    // Whole, each would take 6,000 bytes.
    let sent = cluster.status(1).stats.bytes_sent - sent;
    assert!(sent < 100 * 100, "{sent}");
    let expected = cluster.master(list).get::<Counted>().cloned();
    assert_eq!(cluster.seen::<Counted>(client, list), expected);
}
