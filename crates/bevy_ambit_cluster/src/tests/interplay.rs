//! Where a cluster meets the rest of a game: logins, hierarchies, observers, and two faults at once.

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::{Parked, Persistent};
use serde::{Deserialize, Serialize};

use super::{
    actions::facing,
    game::*,
    harness::{TestCluster, run},
    ms,
};

pub fn with(extra: fn(&mut App), servers: usize) -> TestCluster {
    let mut cluster = TestCluster::empty(crate::Engines::in_process());
    cluster.extra = extra;
    cluster.with_strips(servers)
}

/// Drops one coin.
#[derive(Serialize, Deserialize)]
struct Toss;

impl Action for Toss {
    const LEVEL: Level = Level::Medium;
    fn footprint(&self, footprint: &mut Footprint) {
        let actor = footprint.actor();
        footprint.write::<Purse>(actor).read::<Motion>(actor);
    }
    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Purse>(txn.actor())?.0 -= 1;
        let coin = txn.spawn_at(txn.position(txn.actor())?)?;
        txn.set(coin, Purse(1))
    }
}

fn log_in_again(cluster: &mut TestCluster, client: usize, server: usize) {
    // The first process is still connected.
    let fresh = cluster.app(|_| {});
    std::mem::forget(std::mem::replace(&mut cluster.clients[client], fresh));
    cluster.dial(client, server);
    cluster.run_until(|cluster| cluster.try_avatar(client).is_some());
}

#[test]
fn a_second_login_spawns_under_other_ids_than_the_next_player() {
    let mut cluster = with(|app| _ = app.add_action::<Toss>(), 2);
    let a = cluster.join(0, -300.0);
    log_in_again(&mut cluster, a, 0);
    let b = cluster.join(0, -600.0);
    cluster.act(a, Toss);
    cluster.act(b, Toss);
    cluster.run_for(ms(500));
    assert_eq!(cluster.total_coins(), 2 * COINS);
}

#[test]
fn an_absent_passenger_is_set_down_at_a_border_and_comes_back() {
    let mut cluster = TestCluster::new(2);
    let driver = cluster.join(0, -30.0);
    let passenger = cluster.join(0, -30.0);
    let [car, rider] = [driver, passenger].map(|client| cluster.avatar(client));
    let car_entity = cluster.master(car).id();
    cluster.master(rider).insert((ChildOf(car_entity), at(1.0), Purse(777)));
    cluster.run_for(ms(300));
    run(&mut cluster.clients[passenger], |commands| commands.disconnect());
    cluster.run_for(ms(500));
    assert!(cluster.master(rider).contains::<Parked>());
    cluster.act(driver, Walk(Vec3::X * 50.0));
    cluster.run_for(ms(4_000));
    assert_eq!([car, rider].map(|id| cluster.home(id)), [Some(1), Some(0)]);
    cluster.dial(passenger, 0);
    cluster.run_until(|cluster| cluster.try_avatar(passenger).is_some());
    assert_eq!(cluster.avatar(passenger), rider);
}

#[test]
fn a_master_under_an_unreplicated_child_outlasts_a_handoff() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(0, -30.0);
    let avatar = cluster.avatar(client);
    let body = cluster.master(avatar).id();
    let socket = cluster.server(0).spawn((at(0.0), ChildOf(body))).id();
    let sword = cluster.spawn(0, (Persistent, at(-30.0), Purse(5), ChildOf(socket)));
    cluster.act(client, Walk(Vec3::X * 400.0));
    cluster.run_for(ms(12_000));
    assert!(cluster.home(sword).is_some(), "the sword is gone");
}

#[test]
fn a_spawn_that_is_sent_again_after_a_failover_leaves_no_second_entity() {
    let (mut cluster, _) = facing(with(|app| _ = app.add_action::<Toss>(), 2));
    cluster.client(1).insert_resource(SimulatedLink::new(default()));
    cluster.worker(1).is_stalled = true;
    cluster.run_for(ms(300));
    cluster.act(1, Toss);
    cluster.step();
    cluster.client(1).resource_mut::<SimulatedLink>().conditions =
        LinkConditions::default().with_loss(1.0);
    cluster.run_for(ms(200));
    let count = |cluster: &mut TestCluster| {
        let world = cluster.server(0);
        let mut all = world.query::<(&NetId, &Purse, Has<Owned>)>();
        Vec::from_iter(
            all.iter(world).filter(|found| found.1.0 == 1).map(|found| (*found.0, found.2)),
        )
    };
    cluster.servers[1] = None;
    cluster.client(1).resource_mut::<SimulatedLink>().conditions = default();
    cluster.run_for(ms(20_000));
    assert_eq!(count(&mut cluster).len(), 1, "{:?}", count(&mut cluster));
}

#[derive(Resource, Default)]
struct Deaths(u32, u32);

#[test]
fn an_owned_observer_sees_a_despawn_by_a_cross_server_action() {
    let (mut cluster, _) = facing(with(
        |app| {
            app.init_resource::<Deaths>().add_observer(
                |despawn: On<Despawn, Purse>,
                 owned: Query<(), With<Owned>>,
                 mut n: ResMut<Deaths>| {
                    n.0 += u32::from(owned.contains(despawn.entity));
                    n.1 += 1;
                },
            );
        },
        2,
    ));
    let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(50)));
    cluster.assert_converges();
    cluster.act_on(0, chest, Loot);
    cluster.run_for(ms(1_000));
    let seen = [0, 1].map(|n| {
        cluster.server(n).get_resource::<Deaths>().map(|deaths| (deaths.0, deaths.1)).unwrap()
    });
    assert_eq!(seen[0].0 + seen[1].0, 1, "(filtered, unfiltered) on each: {seen:?}");
}

#[test]
fn a_replica_that_the_game_despawns_comes_back() {
    let (mut cluster, _) = facing(with(
        |app| {
            app.add_observer(|applied: On<ActionApplied<Take<MEDIUM>>>, mut commands: Commands| {
                commands.entity(applied.action.0).try_despawn();
            });
        },
        2,
    ));
    let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(50)));
    cluster.assert_converges();
    cluster.act_on(0, chest, Take::<MEDIUM>);
    cluster.run_for(ms(15_000));
    assert_eq!(cluster.replica(0, chest).is_some(), cluster.replica(1, chest).is_some());
}

#[test]
fn a_cross_server_action_is_stored_whole_whatever_its_observers_do() {
    let (mut cluster, _) = facing(with(
        |app| {
            app.add_observer(|applied: On<ActionApplied<Take<MEDIUM>>>, mut commands: Commands| {
                commands.entity(applied.action.0).try_despawn();
            });
        },
        2,
    ));
    let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(50)));
    cluster.run_for(ms(500));
    cluster.act_on(0, chest, Take::<MEDIUM>);
    cluster.run_until(|cluster| cluster.server(0).resource::<AmbitStats>().joint_actions == 1);
    cluster.servers[1] = None;
    cluster.run_for(ms(6_000));
    assert_eq!(cluster.total_coins(), 2 * COINS + 50);
}

#[test]
fn boarding_a_replica_moves_the_rider_to_its_server() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    let car = cluster.server(0).resource::<NetIds>().entity(avatars[1]).unwrap();
    cluster.master(avatars[0]).insert((ChildOf(car), at(1.0)));
    cluster.run_for(ms(1_000));
    cluster.act(1, Walk(Vec3::X * 400.0));
    cluster.run_for(ms(12_000));
    let seen = cluster.replica(1, avatars[0]).is_some();
    assert_eq!((cluster.home(avatars[0]), seen), (Some(1), true));
}

#[test]
fn a_disabled_master_survives_a_graceful_leave() {
    let (mut cluster, _) = facing(TestCluster::new(2));
    let thing = cluster.spawn(1, (Replicated, at(30.0), Purse(1)));
    cluster.run_for(ms(300));
    cluster.master(thing).insert(Disabled);
    cluster.status(1).wants_to_leave = true;
    cluster.run_for(ms(6_000));
    assert_eq!(cluster.home(thing), Some(0));
}

#[test]
fn a_disabled_child_stays_disabled() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(0, -30.0);
    let avatar = cluster.avatar(client);
    let body = cluster.master(avatar).id();
    let item = cluster.spawn(0, (Persistent, at(0.0), Purse(5), ChildOf(body)));
    cluster.master(item).insert(Disabled);
    cluster.act(client, Walk(Vec3::X * 30.0));
    cluster.run_for(ms(4_000));
    assert_eq!((cluster.home(item), cluster.master(item).contains::<Disabled>()), (Some(1), true));
    cluster.master(item).remove::<Disabled>();
    cluster.act(client, Walk(Vec3::X * -30.0));
    cluster.run_for(ms(4_000));
    assert_eq!((cluster.home(item), cluster.master(item).contains::<Disabled>()), (Some(0), false));
    assert!(cluster.replica(client, item).is_some());
}

#[test]
fn a_hitch_shorter_than_the_lease_loses_no_reliable_message() {
    let (mut cluster, _) = facing(TestCluster::new(2));
    cluster.run_for(ms(500));
    cluster.paused = vec![1];
    cluster.send_to_clients(0, To::All, Shout(1, None));
    cluster.run_for(ms(1_500));
    cluster.paused.clear();
    cluster.run_for(ms(4_000));
    assert_eq!(cluster.log(1).shouts.len(), 1);
}

#[test]
fn a_full_successor_takes_the_clients() {
    let (mut cluster, _) =
        facing(with(|app| app.world_mut().resource_mut::<AmbitSettings>().max_clients = 1, 2));
    cluster.run_for(ms(500));
    cluster.servers[1] = None;
    cluster.run_for(ms(6_000));
    assert_eq!(cluster.log(1).disconnected, 0);
}

#[test]
fn a_replacement_that_dies_leaves_the_old_server_running() {
    let mut cluster = TestCluster::empty(crate::Engines::in_process());
    cluster.settings.name = Some("only".into());
    cluster.start_server();
    cluster.run_for(ms(600));
    cluster.join(0, 0.0);
    let new = cluster.start_server();
    cluster.servers[new] = None;
    cluster.run_for(ms(20_000));
    assert_eq!((cluster.serving(), cluster.log(0).disconnected), (vec![0], 0));
}

#[test]
fn giving_control_of_a_replica_is_reported() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    let horse = cluster.spawn(1, (Persistent, at(10.0), Purse(5), Counted::default()));
    cluster.run_for(ms(500));
    let client = cluster.master(avatars[0]).get::<ControlledBy>().unwrap().0;
    let replica = cluster.server(0).resource::<NetIds>().entity(horse).unwrap();
    cluster.server(0).entity_mut(replica).insert(ControlledBy(client));
    cluster.run_for(ms(1_000));
    assert!(cluster.server(0).resource::<Log>().errors[0].contains("is a replica"));
}

#[test]
fn a_client_whose_server_dies_while_it_is_away_returns() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    cluster.run_for(ms(500));
    cluster.client(1).insert_resource(SimulatedLink::new(LinkConditions::default().with_loss(1.0)));
    cluster.run_for(ms(3_000));
    cluster.servers[1] = None;
    cluster.run_for(ms(3_000));
    cluster.client(1).resource_mut::<SimulatedLink>().conditions = default();
    cluster.run_for(ms(6_000));
    assert_eq!((cluster.log(1).disconnected, cluster.try_avatar(1)), (0, Some(avatars[1])));
}

#[test]
fn a_rejection_during_a_bus_outage_frees_the_hold() {
    for frames in 0..8 {
        let (mut cluster, _) = facing(TestCluster::new(2));
        let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(1)));
        cluster.run_for(ms(500));
        cluster.act_on(0, chest, Take::<MEDIUM>);
        cluster.master(chest).insert(Purse(0));
        cluster.run_for(ms(20 * frames));
        // Between the two servers' frames.
        cluster.paused = vec![0];
        cluster.step();
        cluster.paused.clear();
        cluster.isolate(1, true);
        let outcome = cluster.outcome(0);
        cluster.run_for(ms(8_000));
        let locked = cluster.server(1).resource::<AmbitStats>().locked_keys;
        assert_eq!(locked, 0, "{frames}: {outcome:?}");
    }
}

#[test]
fn one_server_of_three_takes_over_from_both_others() {
    for dead in [[0, 1], [1, 2], [0, 2]] {
        for gap in [0, 2_300] {
            let (mut cluster, _) = facing(TestCluster::new(3));
            cluster.join(2, 1_500.0);
            cluster.run_for(ms(600));
            cluster.servers[dead[0]] = None;
            cluster.run_for(ms(gap));
            cluster.servers[dead[1]] = None;
            cluster.run_for(ms(9_000));
            let lost = [0, 1, 2].map(|client| cluster.log(client).disconnected);
            assert_eq!((lost, cluster.total_coins()), ([0; 3], 3 * COINS), "{dead:?} {gap}");
            cluster.assert_converges();
        }
    }
}

#[test]
fn a_player_returns_after_its_server_disconnects() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(1, 300.0);
    let avatar = cluster.avatar(client);
    cluster.run_for(ms(500));
    run(cluster.servers[1].as_mut().unwrap(), |commands| commands.disconnect());
    cluster.run_for(ms(2_000));
    cluster.dial(client, 0);
    cluster.run_until(|cluster| cluster.try_avatar(client).is_some());
    assert_eq!(cluster.avatar(client), avatar);
}

#[test]
fn second_logins_on_two_servers_spawn_under_different_ids() {
    let mut cluster = with(|app| _ = app.add_action::<Toss>(), 3);
    let a = cluster.join(0, 500.0);
    let b = cluster.join(0, 1_500.0);
    cluster.run_for(ms(2_000));
    log_in_again(&mut cluster, a, 1);
    log_in_again(&mut cluster, b, 2);
    cluster.act(a, Toss);
    cluster.act(b, Toss);
    cluster.run_for(ms(500));
    assert_eq!(cluster.total_coins(), 2 * COINS);
}

#[test]
fn a_guest_leaves_while_its_avatar_is_lent() {
    let mut cluster = TestCluster::empty(crate::Engines::in_process());
    cluster.key = None;
    let (mut cluster, avatars) = facing(cluster.with_strips(2));
    cluster.act_on(0, avatars[1], Take::<MEDIUM>);
    cluster.run_until(|cluster| cluster.server(1).resource::<AmbitStats>().locked_keys > 0);
    run(&mut cluster.clients[1], |commands| commands.disconnect());
    cluster.clients.pop().unwrap().update();
    cluster.run_for(ms(1_000));
    cluster.assert_converges();
    assert_eq!(cluster.server(1).resource::<AmbitStats>().locked_keys, 0);
}

#[test]
fn a_private_entity_survives_a_takeover() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(1, 300.0);
    let avatar = cluster.avatar(client);
    let holder = cluster.master(avatar).get::<ControlledBy>().unwrap().0;
    let diary = cluster.spawn(1, (Persistent, Purse(9), VisibleTo(vec![holder])));
    cluster.run_for(ms(600));
    cluster.servers[1] = None;
    cluster.run_for(ms(15_000));
    assert_eq!(cluster.seen(client, diary), Some(Purse(9)));
}

#[test]
fn a_shared_private_entity_is_seen_after_its_viewers_part() {
    let mut cluster = TestCluster::new(3);
    let a = cluster.join(1, 970.0);
    let b = cluster.join(1, 900.0);
    let holders = [a, b].map(|client| {
        let id = cluster.avatar(client);
        cluster.master(id).get::<ControlledBy>().unwrap().0
    });
    let party = cluster.spawn(1, (Persistent, Purse(9), VisibleTo(holders.to_vec())));
    cluster.act(a, Walk(Vec3::X * 1_500.0));
    cluster.run_for(ms(25_000));
    cluster.master(party).insert(Purse(10));
    cluster.run_for(ms(2_000));
    assert_eq!([a, b].map(|client| cluster.seen(client, party)), [Some(Purse(10)); 2]);
}
