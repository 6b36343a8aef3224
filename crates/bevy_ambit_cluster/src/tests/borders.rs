//! Seeing across a border.

use bevy::prelude::*;
use bevy_ambit::{NetIds, OutOfView, prelude::*};

use super::{
    game::*,
    ms,
    realm::{FRAME, Realm},
};
use crate::prelude::*;

fn copy(realm: &mut Realm, server: usize, id: NetId) -> Option<Entity> {
    realm.server(server).resource::<NetIds>().entity(id)
}

#[test]
fn a_server_has_replicas_only_while_its_pivots_reach_them() {
    let mut realm = Realm::new(3);
    let [near, far, beyond] = [(1, 50.0), (1, 600.0), (2, 1_050.0)]
        .map(|(n, x)| realm.spawn(n, (Replicated, at(x), Purse(1))));
    let client = realm.join(0, -20.0);
    realm.assert_converges();
    let replica = copy(&mut realm, 0, near).unwrap();
    assert!(
        realm.server(0).get::<Replica>(replica).is_some()
            && realm.server(0).get::<Owned>(replica).is_none()
    );
    assert_eq!([far, beyond].map(|id| copy(&mut realm, 0, id)), [None; 2]);
    assert_eq!([0, 1, 2].map(|n| realm.cluster(n).stats.neighbours), [1, 0, 0]);

    // A pivot that sees further reaches a server that is no neighbour.
    let avatar = realm.avatar(client);
    realm.master(avatar).insert(ConsistencyZones::new([Zone::within(1_100.0)]));
    realm.run_until(|realm| realm.replica(client, beyond).is_some());
    realm.master(avatar).insert(ConsistencyZones::new([Zone::within(SIGHT)]));
    realm.act(client, Walk(Vec3::X * -300.0));
    realm.run_for(ms(8_000));
    assert_eq!((realm.cluster(0).stats.replicas, realm.cluster(0).stats.neighbours), (0, 0));
    let sent = realm.cluster(1).stats.bytes_sent;
    for coins in 0..100 {
        realm.master(near).insert(Purse(coins));
        realm.step();
    }
    assert!(realm.cluster(1).stats.bytes_sent - sent < 100, "it has sent more than its pings");
}

#[test]
fn bounds_hold_end_to_end_with_one_hop_more() {
    for (zone, most) in [
        (Zone::within(SIGHT), 5),
        (Zone::within(SIGHT).time(ms(500)), 25),
        (Zone::within(SIGHT).sequence(12), 15),
    ] {
        let mut realm = Realm::new(2);
        let client = realm.join(0, -20.0);
        let avatar = realm.avatar(client);
        realm.master(avatar).insert(ConsistencyZones::new([zone]));
        let ids =
            [(0, -50.0), (1, 50.0)].map(|(n, x)| realm.spawn(n, (Replicated, at(x), Purse(0))));
        realm.assert_converges();
        let mut worst = [0; 2];
        for frame in 1..=200 {
            ids.iter().for_each(|id| _ = realm.master(*id).insert(Purse(frame)));
            realm.step();
            worst = [0, 1]
                .map(|n| worst[n].max(frame - realm.seen::<Purse>(client, ids[n]).unwrap().0));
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
    let mut realm = Realm::new(2);
    let (friend, stranger) = (realm.join(1, 20.0), realm.join(0, -20.0));
    let avatar = realm.avatar(friend);
    let client = realm.master(avatar).get::<ControlledBy>().unwrap().0;
    let secret = realm.spawn(1, (Replicated, at(40.0), VisibleTo(vec![client])));
    let below = realm.spawn(1, (Replicated, at(40.0), Layer(2)));
    let tower = realm.spawn(1, (Replicated, at(900.0), Aura(900.0)));
    realm.act(friend, Walk(Vec3::X * -20.0));
    realm.run_for(ms(4_000));
    assert_eq!(realm.home(avatar), Some(0));
    let sees = |realm: &mut Realm, client| {
        [secret, below, tower].map(|id| realm.replica(client, id).is_some())
    };
    assert_eq!(
        [friend, stranger].map(|it| sees(&mut realm, it)),
        [[true, false, true], [false, false, true]]
    );
    realm.master(secret).remove::<VisibleTo>();
    realm.run_until(|realm| realm.replica(stranger, secret).is_some());
}

#[test]
fn an_aura_is_seen_from_far_beyond_its_region() {
    let mut realm = Realm::new(3);
    let client = realm.join(0, -500.0);
    let tower = realm.spawn(2, (Replicated, at(1_500.0), Aura(1_950.0)));
    realm.run_until(|realm| realm.replica(client, tower).is_some());
}

#[test]
fn a_reference_outlasts_its_target_being_out_of_every_view() {
    let mut realm = Realm::new(2);
    let target = realm.spawn(0, (Replicated, at(-30.0)));
    let target_entity = realm.master(target).id();
    let archer = realm.spawn(0, (Replicated, at(-40.0), Aim(target_entity)));
    let unnamed = realm.spawn(0, (Replicated, at(-30.0)));
    for id in [target, unnamed] {
        realm.master(id).insert(at(50.0));
    }
    realm.run_for(ms(13_000));
    let world = realm.server(0);
    let stand_ins = Vec::from_iter(
        world.query::<(Entity, &OutOfView)>().iter(world).map(|(it, of)| (it, of.id())),
    );
    assert_eq!(stand_ins, [(target_entity, target)]);

    let client = realm.join(0, -20.0);
    realm.assert_converges();
    assert_eq!(copy(&mut realm, 0, target), Some(target_entity));
    assert_eq!(realm.seen(client, archer), realm.replica(client, target).map(Aim));
    realm.master(archer).insert(at(60.0));
    realm.run_until(|realm| realm.home(archer) == Some(1));
    let there = realm.master(target).id();
    assert_eq!(realm.master(archer).get(), Some(&Aim(there)));
}

#[test]
fn messages_cross_with_the_entities_that_they_name() {
    let mut realm = Realm::new(2);
    let (near, far) = (realm.join(0, -20.0), realm.join(0, -500.0));
    realm.run_for(ms(500));
    let bang = realm.spawn(1, (Replicated, at(30.0)));
    let entity = realm.master(bang).id();
    realm.post(1, To::Seeing(entity), Shout(1, Some(entity)));
    realm.post(1, To::Near(Vec3::X * 30.0, Layer(0)), Shout(2, None));
    realm.post(1, To::All, Shout(3, None));
    realm.run_for(ms(1_000));
    let expected = [Shout(1, realm.replica(near, bang)), Shout(2, None), Shout(3, None)];
    assert_eq!(realm.log(near).shouts, expected);
    assert_eq!(realm.log(far).shouts, [Shout(3, None)]);
}

#[test]
fn resources_and_masters_with_no_position_reach_every_client_and_survive_the_leader() {
    let mut realm = Realm::new(3);
    assert_eq!([0, 1, 2].map(|n| realm.cluster(n).is_leading()), [true, false, false]);
    let client = realm.join(2, 1_500.0);
    realm.server(0).insert_resource(Day(3));
    let score = realm.spawn(1, (Replicated, Purse(5)));
    realm.run_for(ms(1_500));
    assert_eq!(
        (realm.seen(client, score), realm.client(client).get_resource()),
        (Some(Purse(5)), Some(&Day(3)))
    );

    realm.servers[0] = None;
    realm.run_until(|realm| realm.cluster(1).is_leading());
    assert!(!realm.cluster(2).is_leading());
    realm.server(1).resource_mut::<Day>().0 += 1;
    realm.run_until(|realm| realm.client(client).get_resource() == Some(&Day(4)));
}

#[test]
fn all_servers_keep_one_clock() {
    let mut realm = Realm::new(1);
    realm.run_for(ms(5_130));
    realm.start_server();
    realm.run_for(ms(3_000));
    let [first, second] = [0, 1].map(|n| realm.server(n).resource::<WorldClock>().now());
    assert!(first.abs_diff(second) <= FRAME, "{first:?} and {second:?}");
}

#[test]
fn round_robin_keeps_clients_where_they_were_dealt_and_notices_at_three_rates() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.settings.placement = Placement::RoundRobin;
    (0..2).for_each(|_| _ = realm.start_server());
    realm.run_for(ms(600));
    let (walker, other) = (realm.join(0, -900.0), realm.join(0, 0.0));
    let avatars = [walker, other].map(|it| realm.avatar(it));
    let homes = avatars.map(|id| realm.home(id).unwrap());
    assert_ne!(homes[0], homes[1]);

    realm.act(walker, Walk(Vec3::X * 50.0));
    let mut notices_in = |seconds: u64| {
        let before = realm.cluster(homes[0]).stats.notices;
        for _ in 0..seconds * 50 {
            realm.step();
            let x = realm.master(avatars[0]).get::<Transform>().unwrap().translation.x;
            assert!(
                x < 8.0 - SIGHT
                    || realm
                        .replica(other, avatars[0])
                        .and(realm.replica(walker, avatars[1]))
                        .is_some(),
                "unseen at {x}"
            );
        }
        [0, 1, 2].map(|rate| realm.cluster(homes[0]).stats.notices[rate] - before[rate])
    };
    notices_in(1);
    let (far, near, meeting) = (notices_in(5), notices_in(14), notices_in(3));
    assert!(
        matches!(far, [0, 0, 1..=2]) && (2..40).contains(&near[1]) && meeting[0] >= 28,
        "{far:?} {near:?} {meeting:?}"
    );

    realm.act_on(walker, avatars[1], Take::<EXACT>);
    assert_eq!(realm.outcome(walker), Outcome::Confirmed);
    realm.assert_converges();
    assert_eq!(avatars.map(|id| realm.home(id).unwrap()), homes);
}
