//! Crossing a border.

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{
    game::*,
    harness::{TestCluster, run},
    ms,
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
        let mut cluster = TestCluster::empty(Engines::in_process());
        cluster.key.take_if(|_| !has_tokens);
        let mut cluster = cluster.with_strips(2);
        let sights = [(0, -40.0), (1, 40.0)]
            .map(|(server, x)| cluster.spawn(server, (Replicated, at(x), Purse(1))));
        let walker = cluster.join(0, -30.0);
        let onlooker = cluster.join(1, 30.0);
        cluster.assert_converges();
        let avatar = cluster.avatar(walker);
        let before = [avatar, sights[0], sights[1]].map(|id| cluster.replica(walker, id).unwrap());

        cluster.act(walker, Walk(Vec3::X * 30.0));
        cluster.run_for(ms(4_000));
        cluster.assert_converges();
        assert_eq!((cluster.home(avatar), cluster.changes(walker)), (Some(1), 1));
        assert_eq!(
            [avatar, sights[0], sights[1]].map(|id| cluster.replica(walker, id).unwrap()),
            before
        );
        assert!(
            cluster.master(avatar).contains::<Owned>()
                && !cluster.master(avatar).contains::<Replica>()
        );
        for client in [walker, onlooker] {
            assert_eq!(
                (
                    cluster.log(client).disconnected + cluster.log(client).reconnected,
                    cluster.log(client).replicas_lost
                ),
                (0, 0)
            );
        }
        let logs = [0, 1].map(|n| {
            cluster.server(n).get_resource::<Log>().map(|log| (log.joined, log.left)).unwrap()
        });
        assert_eq!(logs, [(1, 0); 2]);
        cluster.assert_no_errors();
    }
}

#[test]
fn a_client_that_has_crossed_does_not_wait_for_a_round() {
    for delay in [0, 130, 260] {
        let mut cluster = TestCluster::new(2);
        cluster.server(1).resource_mut::<AmbitSettings>().round_interval = ms(400);
        cluster.server(1).add_observer(|arrived: On<HandedIn>, mut purses: Query<&mut Purse>| {
            if let Ok(mut purse) = purses.get_mut(arrived.entity) {
                purse.0 = 777;
            }
        });
        let walker = cluster.join(0, -10.0);
        let avatar = cluster.avatar(walker);
        cluster.run_for(ms(delay));
        cluster.act(walker, Walk(Vec3::X * 30.0));
        cluster.run_until(|cluster| cluster.changes(walker) == 1);
        let waited = cluster.run_until(|cluster| {
            cluster.seen::<Purse>(walker, avatar).is_some_and(|purse| purse.0 == 777)
        });
        assert!(waited <= ms(80), "{waited:?} after a delay of {delay} ms");
        cluster.run_for(ms(2_000));
        cluster.assert_converges();
        cluster.assert_no_errors();
    }
}

#[test]
fn numbered_actions_across_many_crossings_are_each_applied_once_and_in_order() {
    for (seed, evaluation) in
        [(1, Evaluation::Server), (2, Evaluation::Client), (3, Evaluation::Broadcast)]
    {
        let mut cluster = TestCluster::empty(Engines::in_process());
        cluster.engines.set_bus_faults(bad_link().with_round_trip(ms(10)), seed);
        cluster.extra = match evaluation {
            Evaluation::Client => |app| _ = app.add_action_with::<Count>(Evaluation::Client),
            Evaluation::Broadcast => |app| _ = app.add_action_with::<Count>(Evaluation::Broadcast),
            _ => |_| {},
        };
        cluster.link = bad_link();
        cluster.seed = seed;
        let mut cluster = cluster.with_strips(2);
        let client = cluster.join(0, -20.0);
        for number in 0..600 {
            if number % 50 == 0 {
                cluster.act(client, Walk(Vec3::X * if number % 100 == 0 { 25.0 } else { -25.0 }));
            }
            cluster.act(client, Count(number));
            cluster.run_for(ms(40));
        }
        cluster.assert_converges();
        let avatar = cluster.avatar(client);
        let all = Vec::from_iter(0..600);
        assert!(cluster.changes(client) >= 11, "seed {seed}: {}", cluster.changes(client));
        assert_eq!(cluster.master(avatar).get::<Counted>().unwrap().0, all, "seed {seed}");
        assert_eq!(cluster.seen(client, avatar), Some(Counted(all.clone())));
        let confirmed = cluster
            .log(client)
            .counts
            .iter()
            .filter(|count| count.1 == Outcome::Confirmed)
            .map(|count| count.0);
        assert_eq!(Vec::from_iter(confirmed), all, "seed {seed}");
        cluster.assert_no_errors();
    }
}

#[test]
fn walking_along_a_border_does_not_bounce() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(0, -4.0);
    for step in 0..40 {
        cluster.act(
            client,
            Walk(vec3(if step % 2 == 0 { 4.0 } else { -4.0 }, 0.0, step as f32 * 3.0)),
        );
        cluster.run_for(ms(300));
    }
    assert_eq!(cluster.changes(client), 0);
}

#[test]
fn a_hierarchy_moves_whole_with_what_only_servers_know() {
    let mut cluster = TestCluster::new(2);
    let driver = cluster.join(0, -30.0);
    let passenger = cluster.join(0, -30.0);
    let [car, rider] = [driver, passenger].map(|client| cluster.avatar(client));
    let car_entity = cluster.master(car).id();
    let client = cluster.master(car).get::<ControlledBy>().unwrap().0;
    cluster.server(0).entity_mut(client).insert(Secret(3));
    cluster.master(rider).insert((ChildOf(car_entity), at(1.0)));
    let lamp = cluster
        .spawn(0, (Replicated, at(2.0), Secret(7), Class(4), ChildOf(car_entity), Aim(car_entity)));
    let diary = cluster.spawn(0, (Persistent, Purse(9), VisibleTo(vec![client])));

    cluster.act(driver, Walk(Vec3::X * 300.0));
    cluster.run_for(ms(9_000));
    assert_eq!([car, rider, lamp, diary].map(|id| cluster.home(id)), [Some(1); 4]);
    let car_entity = cluster.master(car).id();
    let client = cluster.master(car).get::<ControlledBy>().unwrap().0;
    assert_eq!(cluster.server(1).get(client), Some(&Secret(3)));
    let lamp_there = cluster.master(lamp);
    assert_eq!((lamp_there.get(), lamp_there.get()), (Some(&Secret(7)), Some(&Class(4))));
    assert_eq!(
        (lamp_there.get(), lamp_there.get()),
        (Some(&ChildOf(car_entity)), Some(&Aim(car_entity)))
    );
    assert!(!lamp_there.contains::<Persistent>());
    assert_eq!(
        [driver, passenger].map(|client| cluster.seen(client, diary)),
        [Some(Purse(9)), None]
    );
    assert_eq!(
        [driver, passenger]
            .map(|client| (cluster.changes(client), cluster.log(client).replicas_lost)),
        [(1, 0); 2]
    );
    let world = cluster.server(0);
    assert_eq!(world.query::<&NetId>().iter(world).count(), 0);
    cluster.assert_no_errors();
}

#[test]
fn what_systems_move_goes_on_moving_and_can_stop() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = |app| {
        app.add_systems(Update, |mut carts: Query<&mut Transform, (With<Secret>, With<Owned>)>| {
            for mut cart in &mut carts {
                if cart.translation.x < 30.0 {
                    cart.translation.x += 0.5;
                }
            }
        });
    };
    let mut cluster = cluster.with_strips(2);
    let onlooker = cluster.join(0, -20.0);
    let cart = cluster.spawn(0, (Replicated, at(-30.0), Secret(0)));
    cluster.run_for(ms(4_000));
    cluster.assert_converges();
    assert_eq!(cluster.home(cart), Some(1));
    assert!(
        (30.0..30.6).contains(&cluster.seen::<Transform>(onlooker, cart).unwrap().translation.x)
    );
    assert_eq!(cluster.log(onlooker).replicas_lost, 0);
}

#[test]
fn a_grant_goes_with_its_client_and_is_never_overruled() {
    let mut cluster = TestCluster::new(2);
    cluster.link = LinkConditions::default().with_round_trip(ms(100));
    let client = cluster.join(0, -30.0);
    let avatar = cluster.avatar(client);
    let holder = cluster.master(avatar).get::<ControlledBy>().unwrap().0;
    cluster.master(avatar).insert(Grant::to(holder).of::<Motion>().of::<Purse>());
    cluster.run_for(ms(500));
    let replica = cluster.replica(client, avatar).unwrap();
    for _ in 0..150 {
        cluster.client(client).get_mut::<Transform>(replica).unwrap().translation.x += 0.5;
        cluster.client(client).get_mut::<Purse>(replica).unwrap().0 += 1;
        cluster.step();
    }
    cluster.run_for(ms(500));
    assert_eq!((cluster.home(avatar), cluster.coins(avatar)), (Some(1), COINS + 150));
    assert!((cluster.master(avatar).get::<Transform>().unwrap().translation.x - 45.0).abs() < 0.1);
}

#[test]
fn reliable_messages_arrive_once_each_while_a_client_changes_server() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.engines.set_bus_faults(bad_link(), 1);
    cluster.link = bad_link();
    let mut cluster = cluster.with_strips(3);
    let client = cluster.join(0, -20.0);
    cluster.run_for(ms(500));
    for number in 0..600 {
        if number % 100 == 0 {
            cluster.act(client, Walk(Vec3::X * if number % 200 == 0 { 25.0 } else { -25.0 }));
        }
        cluster.send_to_clients(number as usize % 3, To::All, Shout(number, None));
        cluster
            .client(client)
            .run_system_once(move |mut post: Post| post.to_server(Shout(number, None)))
            .unwrap();
        cluster.step();
    }
    cluster.run_for(ms(2_000));
    assert!(cluster.changes(client) >= 5);
    let down = Vec::from_iter(cluster.log(client).shouts.iter().map(|shout| shout.0));
    for server in 0..3 {
        assert!(
            down.iter().copied().filter(|number| number % 3 == server).eq((server..600).step_by(3)),
            "{down:?}"
        );
    }
    let mut up = Vec::from_iter(
        (0..2)
            .flat_map(|n| cluster.server(n).resource::<Log>().shouts.clone())
            .map(|shout| shout.0),
    );
    up.sort_unstable();
    assert_eq!(up, Vec::from_iter(0..600));
}

#[test]
fn a_client_may_dial_any_server() {
    let mut cluster = TestCluster::new(3);
    let client = cluster.join(0, 1_500.0);
    let avatar = cluster.avatar(client);
    cluster.run_until(|cluster| cluster.changes(client) == 1);
    cluster.master(avatar).insert(Purse(7));
    run(&mut cluster.clients[client], |commands| commands.disconnect());
    cluster.run_for(ms(500));

    cluster.dial(client, 1);
    cluster.run_until(|cluster| cluster.try_avatar(client).is_some());
    assert_eq!((cluster.avatar(client), cluster.seen(client, avatar)), (avatar, Some(Purse(7))));
    assert_eq!((cluster.home(avatar), cluster.status(1).stats.redirections), (Some(2), 1));
    assert_eq!(cluster.masters().len(), 1);
}

#[test]
fn a_guest_that_leaves_takes_its_avatar_along() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.key = None;
    let mut cluster = cluster.with_strips(2);
    let client = cluster.join(0, 500.0);
    cluster.run_until(|cluster| cluster.changes(client) == 1);
    run(&mut cluster.clients[client], |commands| commands.disconnect());
    cluster.run_for(ms(500));
    assert_eq!(cluster.masters().len(), 0);
}
