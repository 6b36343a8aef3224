//! Crossing a border.

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{
    game::*,
    ms,
    realm::{Realm, run},
};
use crate::prelude::*;

fn bad_link() -> LinkConditions {
    LinkConditions::default()
        .with_round_trip(ms(80))
        .with_jitter(ms(20))
        .with_loss(0.05)
        .with_duplication(0.02)
}

#[test]
fn a_client_keeps_its_session_and_its_replicas_across_a_border() {
    for has_tokens in [true, false] {
        let mut realm = Realm::empty(Engines::in_process());
        realm.key.take_if(|_| !has_tokens);
        let mut realm = realm.with_strips(2);
        let sights = [(0, -40.0), (1, 40.0)]
            .map(|(server, x)| realm.spawn(server, (Replicated, at(x), Purse(1))));
        let (walker, onlooker) = (realm.join(0, -30.0), realm.join(1, 30.0));
        realm.assert_converges();
        let avatar = realm.avatar(walker);
        let before = [avatar, sights[0], sights[1]].map(|id| realm.replica(walker, id).unwrap());

        realm.act(walker, Walk(Vec3::X * 30.0));
        realm.run_for(ms(4_000));
        realm.assert_converges();
        assert_eq!((realm.home(avatar), realm.changes(walker)), (Some(1), 1));
        assert_eq!(
            [avatar, sights[0], sights[1]].map(|id| realm.replica(walker, id).unwrap()),
            before
        );
        assert!(
            realm.master(avatar).contains::<Owned>() && !realm.master(avatar).contains::<Replica>()
        );
        for client in [walker, onlooker] {
            assert_eq!(
                (
                    realm.log(client).disconnected + realm.log(client).reconnected,
                    realm.log(client).replicas_lost
                ),
                (0, 0)
            );
        }
        let logs = [0, 1].map(|n| {
            realm.server(n).get_resource::<Log>().map(|log| (log.joined, log.left)).unwrap()
        });
        assert_eq!(logs, [(1, 0); 2]);
        realm.assert_no_errors();
    }
}

#[test]
fn numbered_actions_across_many_crossings_are_each_applied_once_and_in_order() {
    for (seed, evaluation) in
        [(1, Evaluation::Server), (2, Evaluation::Client), (3, Evaluation::Broadcast)]
    {
        let mut realm = Realm::empty(Engines::in_process());
        realm.engines.set_bus_faults(bad_link().with_round_trip(ms(10)), seed);
        realm.extra = match evaluation {
            Evaluation::Client => |app| _ = app.add_action_with::<Count>(Evaluation::Client),
            Evaluation::Broadcast => |app| _ = app.add_action_with::<Count>(Evaluation::Broadcast),
            _ => |_| {},
        };
        (realm.link, realm.seed) = (bad_link(), seed);
        let mut realm = realm.with_strips(2);
        let client = realm.join(0, -20.0);
        for number in 0..600 {
            if number % 50 == 0 {
                realm.act(client, Walk(Vec3::X * if number % 100 == 0 { 25.0 } else { -25.0 }));
            }
            realm.act(client, Count(number));
            realm.run_for(ms(40));
        }
        realm.assert_converges();
        let (avatar, all) = (realm.avatar(client), Vec::from_iter(0..600));
        assert!(realm.changes(client) >= 11, "seed {seed}: {}", realm.changes(client));
        assert_eq!(realm.master(avatar).get::<Counted>().unwrap().0, all, "seed {seed}");
        assert_eq!(realm.seen(client, avatar), Some(Counted(all.clone())));
        let confirmed =
            realm.log(client).counts.iter().filter(|it| it.1 == Outcome::Confirmed).map(|it| it.0);
        assert_eq!(Vec::from_iter(confirmed), all, "seed {seed}");
        realm.assert_no_errors();
    }
}

#[test]
fn walking_along_a_border_does_not_bounce() {
    let mut realm = Realm::new(2);
    let client = realm.join(0, -4.0);
    for step in 0..40 {
        realm.act(
            client,
            Walk(vec3(if step % 2 == 0 { 4.0 } else { -4.0 }, 0.0, step as f32 * 3.0)),
        );
        realm.run_for(ms(300));
    }
    assert_eq!(realm.changes(client), 0);
}

#[test]
fn a_hierarchy_moves_whole_with_what_only_servers_know() {
    let mut realm = Realm::new(2);
    let (driver, passenger) = (realm.join(0, -30.0), realm.join(0, -30.0));
    let [car, rider] = [driver, passenger].map(|it| realm.avatar(it));
    let car_entity = realm.master(car).id();
    let client = realm.master(car).get::<ControlledBy>().unwrap().0;
    realm.server(0).entity_mut(client).insert(Secret(3));
    realm.master(rider).insert((ChildOf(car_entity), at(1.0)));
    let lamp = realm
        .spawn(0, (Replicated, at(2.0), Secret(7), Class(4), ChildOf(car_entity), Aim(car_entity)));
    let diary = realm.spawn(0, (Persistent, Purse(9), VisibleTo(vec![client])));

    realm.act(driver, Walk(Vec3::X * 300.0));
    realm.run_for(ms(9_000));
    assert_eq!([car, rider, lamp, diary].map(|id| realm.home(id)), [Some(1); 4]);
    let car_entity = realm.master(car).id();
    let client = realm.master(car).get::<ControlledBy>().unwrap().0;
    assert_eq!(realm.server(1).get(client), Some(&Secret(3)));
    let lamp_there = realm.master(lamp);
    assert_eq!((lamp_there.get(), lamp_there.get()), (Some(&Secret(7)), Some(&Class(4))));
    assert_eq!(
        (lamp_there.get(), lamp_there.get()),
        (Some(&ChildOf(car_entity)), Some(&Aim(car_entity)))
    );
    assert!(!lamp_there.contains::<Persistent>());
    assert_eq!([driver, passenger].map(|it| realm.seen(it, diary)), [Some(Purse(9)), None]);
    assert_eq!(
        [driver, passenger].map(|it| (realm.changes(it), realm.log(it).replicas_lost)),
        [(1, 0); 2]
    );
    let world = realm.server(0);
    assert_eq!(world.query::<&NetId>().iter(world).count(), 0);
    realm.assert_no_errors();
}

#[test]
fn what_systems_move_goes_on_moving_and_can_stop() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.extra = |app| {
        app.add_systems(Update, |mut carts: Query<&mut Transform, (With<Secret>, With<Owned>)>| {
            carts
                .iter_mut()
                .filter(|it| it.translation.x < 30.0)
                .for_each(|mut it| it.translation.x += 0.5)
        });
    };
    let mut realm = realm.with_strips(2);
    let onlooker = realm.join(0, -20.0);
    let cart = realm.spawn(0, (Replicated, at(-30.0), Secret(0)));
    realm.run_for(ms(4_000));
    realm.assert_converges();
    assert_eq!(realm.home(cart), Some(1));
    assert!((30.0..30.6).contains(&realm.seen::<Transform>(onlooker, cart).unwrap().translation.x));
    assert_eq!(realm.log(onlooker).replicas_lost, 0);
}

#[test]
fn a_grant_goes_with_its_client_and_is_never_overruled() {
    let mut realm = Realm::new(2);
    realm.link = LinkConditions::default().with_round_trip(ms(100));
    let client = realm.join(0, -30.0);
    let avatar = realm.avatar(client);
    let holder = realm.master(avatar).get::<ControlledBy>().unwrap().0;
    realm.master(avatar).insert(Grant::to(holder).of::<Motion>().of::<Purse>());
    realm.run_for(ms(500));
    let replica = realm.replica(client, avatar).unwrap();
    for _ in 0..150 {
        realm.client(client).get_mut::<Transform>(replica).unwrap().translation.x += 0.5;
        realm.client(client).get_mut::<Purse>(replica).unwrap().0 += 1;
        realm.step();
    }
    realm.run_for(ms(500));
    assert_eq!((realm.home(avatar), realm.coins(avatar)), (Some(1), COINS + 150));
    assert!((realm.master(avatar).get::<Transform>().unwrap().translation.x - 45.0).abs() < 0.1);
}

#[test]
fn reliable_messages_arrive_once_each_while_a_client_changes_server() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.engines.set_bus_faults(bad_link(), 1);
    realm.link = bad_link();
    let mut realm = realm.with_strips(3);
    let client = realm.join(0, -20.0);
    realm.run_for(ms(500));
    for number in 0..600 {
        if number % 100 == 0 {
            realm.act(client, Walk(Vec3::X * if number % 200 == 0 { 25.0 } else { -25.0 }));
        }
        realm.post(number as usize % 3, To::All, Shout(number, None));
        realm
            .client(client)
            .run_system_once(move |mut post: Post| post.to_server(Shout(number, None)))
            .unwrap();
        realm.step();
    }
    realm.run_for(ms(2_000));
    assert!(realm.changes(client) >= 5);
    let down = Vec::from_iter(realm.log(client).shouts.iter().map(|it| it.0));
    for server in 0..3 {
        assert!(
            down.iter().copied().filter(|it| it % 3 == server).eq((server..600).step_by(3)),
            "{down:?}"
        );
    }
    let mut up = Vec::from_iter(
        (0..2).flat_map(|n| realm.server(n).resource::<Log>().shouts.clone()).map(|it| it.0),
    );
    up.sort_unstable();
    assert_eq!(up, Vec::from_iter(0..600));
}

#[test]
fn a_client_may_dial_any_server() {
    let mut realm = Realm::new(3);
    let client = realm.join(0, 1_500.0);
    let avatar = realm.avatar(client);
    realm.run_until(|realm| realm.changes(client) == 1);
    realm.master(avatar).insert(Purse(7));
    run(&mut realm.clients[client], |commands| commands.disconnect());
    realm.run_for(ms(500));

    realm.dial(client, 1);
    realm.run_until(|realm| realm.try_avatar(client).is_some());
    assert_eq!((realm.avatar(client), realm.seen(client, avatar)), (avatar, Some(Purse(7))));
    assert_eq!((realm.home(avatar), realm.cluster(1).stats.redirections), (Some(2), 1));
    assert_eq!(realm.masters().len(), 1);
}

#[test]
fn a_guest_that_leaves_takes_its_avatar_along() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.key = None;
    let mut realm = realm.with_strips(2);
    let client = realm.join(0, 500.0);
    realm.run_until(|realm| realm.changes(client) == 1);
    run(&mut realm.clients[client], |commands| commands.disconnect());
    realm.run_for(ms(500));
    assert_eq!(realm.masters().len(), 0);
}
