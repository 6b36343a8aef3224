//! Where a cluster meets the rest of a game: logins, hierarchies, observers, and two faults at once.

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::{Parked, Persistent};
use serde::{Deserialize, Serialize};

use super::{
    actions::facing,
    game::*,
    ms,
    realm::{Realm, run},
};

pub fn with(extra: fn(&mut App), servers: usize) -> Realm {
    let mut realm = Realm::empty(crate::Engines::in_process());
    realm.extra = extra;
    realm.with_strips(servers)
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

fn log_in_again(realm: &mut Realm, client: usize, server: usize) {
    // The first process is still connected.
    let fresh = realm.app(|_| {});
    std::mem::forget(std::mem::replace(&mut realm.clients[client], fresh));
    realm.dial(client, server);
    realm.run_until(|realm| realm.try_avatar(client).is_some());
}

#[test]
fn a_second_login_spawns_under_other_ids_than_the_next_player() {
    let mut realm = with(|app| _ = app.add_action::<Toss>(), 2);
    let a = realm.join(0, -300.0);
    log_in_again(&mut realm, a, 0);
    let b = realm.join(0, -600.0);
    realm.act(a, Toss);
    realm.act(b, Toss);
    realm.run_for(ms(500));
    assert_eq!(realm.total_coins(), 2 * COINS);
}

#[test]
fn an_absent_passenger_is_set_down_at_a_border_and_comes_back() {
    let mut realm = Realm::new(2);
    let (driver, passenger) = (realm.join(0, -30.0), realm.join(0, -30.0));
    let [car, rider] = [driver, passenger].map(|it| realm.avatar(it));
    let car_entity = realm.master(car).id();
    realm.master(rider).insert((ChildOf(car_entity), at(1.0), Purse(777)));
    realm.run_for(ms(300));
    run(&mut realm.clients[passenger], |it| it.disconnect());
    realm.run_for(ms(500));
    assert!(realm.master(rider).contains::<Parked>());
    realm.act(driver, Walk(Vec3::X * 50.0));
    realm.run_for(ms(4_000));
    assert_eq!([car, rider].map(|id| realm.home(id)), [Some(1), Some(0)]);
    realm.dial(passenger, 0);
    realm.run_until(|realm| realm.try_avatar(passenger).is_some());
    assert_eq!(realm.avatar(passenger), rider);
}

#[test]
fn a_master_under_an_unreplicated_child_outlasts_a_handoff() {
    let mut realm = Realm::new(2);
    let client = realm.join(0, -30.0);
    let avatar = realm.avatar(client);
    let body = realm.master(avatar).id();
    let socket = realm.server(0).spawn((at(0.0), ChildOf(body))).id();
    let sword = realm.spawn(0, (Persistent, at(-30.0), Purse(5), ChildOf(socket)));
    realm.act(client, Walk(Vec3::X * 400.0));
    realm.run_for(ms(12_000));
    assert!(realm.home(sword).is_some(), "the sword is gone");
}

#[test]
fn a_spawn_that_is_sent_again_after_a_failover_leaves_no_second_entity() {
    let (mut realm, _) = facing(with(|app| _ = app.add_action::<Toss>(), 2));
    realm.client(1).insert_resource(SimulatedLink::new(default()));
    realm.node(1).cuts.worker.is_stalled = true;
    realm.run_for(ms(300));
    realm.act(1, Toss);
    realm.step();
    realm.client(1).resource_mut::<SimulatedLink>().conditions =
        LinkConditions::default().with_loss(1.0);
    realm.run_for(ms(200));
    let count = |realm: &mut Realm| {
        let world = realm.server(0);
        let mut all = world.query::<(&NetId, &Purse, Has<Owned>)>();
        Vec::from_iter(all.iter(world).filter(|it| it.1.0 == 1).map(|it| (*it.0, it.2)))
    };
    realm.servers[1] = None;
    realm.client(1).resource_mut::<SimulatedLink>().conditions = default();
    realm.run_for(ms(20_000));
    assert_eq!(count(&mut realm).len(), 1, "{:?}", count(&mut realm));
}

#[derive(Resource, Default)]
struct Deaths(u32, u32);

#[test]
fn an_owned_observer_sees_a_despawn_by_a_joint_action() {
    let (mut realm, _) = facing(with(
        |app| {
            app.init_resource::<Deaths>().add_observer(
                |it: On<Despawn, Purse>, owned: Query<(), With<Owned>>, mut n: ResMut<Deaths>| {
                    n.0 += u32::from(owned.contains(it.entity));
                    n.1 += 1;
                },
            );
        },
        2,
    ));
    let chest = realm.spawn(1, (Persistent, at(10.0), Purse(50)));
    realm.assert_converges();
    realm.act_on(0, chest, Loot);
    realm.run_for(ms(1_000));
    let seen =
        [0, 1].map(|n| realm.server(n).get_resource::<Deaths>().map(|it| (it.0, it.1)).unwrap());
    assert_eq!(seen[0].0 + seen[1].0, 1, "(filtered, unfiltered) on each: {seen:?}");
}

#[test]
fn a_replica_that_the_game_despawns_comes_back() {
    let (mut realm, _) = facing(with(
        |app| {
            app.add_observer(|it: On<ActionApplied<Take<MEDIUM>>>, mut commands: Commands| {
                commands.entity(it.action.0).try_despawn();
            });
        },
        2,
    ));
    let chest = realm.spawn(1, (Persistent, at(10.0), Purse(50)));
    realm.assert_converges();
    realm.act_on(0, chest, Take::<MEDIUM>);
    realm.run_for(ms(15_000));
    assert_eq!(realm.replica(0, chest).is_some(), realm.replica(1, chest).is_some());
}

#[test]
fn a_joint_action_is_stored_whole_whatever_its_observers_do() {
    let (mut realm, _) = facing(with(
        |app| {
            app.add_observer(|it: On<ActionApplied<Take<MEDIUM>>>, mut commands: Commands| {
                commands.entity(it.action.0).try_despawn();
            });
        },
        2,
    ));
    let chest = realm.spawn(1, (Persistent, at(10.0), Purse(50)));
    realm.run_for(ms(500));
    realm.act_on(0, chest, Take::<MEDIUM>);
    realm.run_until(|realm| realm.server(0).resource::<AmbitStats>().joint_actions == 1);
    realm.servers[1] = None;
    realm.run_for(ms(6_000));
    assert_eq!(realm.total_coins(), 2 * COINS + 50);
}

#[test]
fn boarding_a_replica_moves_the_rider_to_its_server() {
    let (mut realm, avatars) = facing(Realm::new(2));
    let car = realm.server(0).resource::<NetIds>().entity(avatars[1]).unwrap();
    realm.master(avatars[0]).insert((ChildOf(car), at(1.0)));
    realm.run_for(ms(1_000));
    realm.act(1, Walk(Vec3::X * 400.0));
    realm.run_for(ms(12_000));
    let seen = realm.replica(1, avatars[0]).is_some();
    assert_eq!((realm.home(avatars[0]), seen), (Some(1), true));
}

#[test]
fn a_disabled_master_survives_a_graceful_leave() {
    let (mut realm, _) = facing(Realm::new(2));
    let thing = realm.spawn(1, (Replicated, at(30.0), Purse(1)));
    realm.run_for(ms(300));
    realm.master(thing).insert(Disabled);
    realm.cluster(1).wants_to_leave = true;
    realm.run_for(ms(6_000));
    assert_eq!(realm.home(thing), Some(0));
}

#[test]
fn a_disabled_child_stays_disabled() {
    let mut realm = Realm::new(2);
    let client = realm.join(0, -30.0);
    let avatar = realm.avatar(client);
    let body = realm.master(avatar).id();
    let item = realm.spawn(0, (Persistent, at(0.0), Purse(5), ChildOf(body)));
    realm.master(item).insert(Disabled);
    realm.act(client, Walk(Vec3::X * 30.0));
    realm.run_for(ms(4_000));
    assert_eq!((realm.home(item), realm.master(item).contains::<Disabled>()), (Some(1), true));
    realm.master(item).remove::<Disabled>();
    realm.act(client, Walk(Vec3::X * -30.0));
    realm.run_for(ms(4_000));
    assert_eq!((realm.home(item), realm.master(item).contains::<Disabled>()), (Some(0), false));
    assert!(realm.replica(client, item).is_some());
}

#[test]
fn a_hitch_shorter_than_the_lease_loses_no_reliable_message() {
    let (mut realm, _) = facing(Realm::new(2));
    realm.run_for(ms(500));
    realm.paused = vec![1];
    realm.post(0, To::All, Shout(1, None));
    realm.run_for(ms(1_500));
    realm.paused.clear();
    realm.run_for(ms(4_000));
    assert_eq!(realm.log(1).shouts.len(), 1);
}

#[test]
fn a_full_heir_takes_the_clients() {
    let (mut realm, _) =
        facing(with(|app| app.world_mut().resource_mut::<AmbitSettings>().max_clients = 1, 2));
    realm.run_for(ms(500));
    realm.servers[1] = None;
    realm.run_for(ms(6_000));
    assert_eq!(realm.log(1).disconnected, 0);
}

#[test]
fn a_replacement_that_dies_leaves_the_old_server_running() {
    let mut realm = Realm::empty(crate::Engines::in_process());
    realm.settings.name = Some("only".into());
    realm.start_server();
    realm.run_for(ms(600));
    realm.join(0, 0.0);
    let new = realm.start_server();
    realm.servers[new] = None;
    realm.run_for(ms(20_000));
    assert_eq!((realm.serving(), realm.log(0).disconnected), (vec![0], 0));
}

#[test]
fn giving_control_of_a_replica_is_reported() {
    let (mut realm, avatars) = facing(Realm::new(2));
    let horse = realm.spawn(1, (Persistent, at(10.0), Purse(5), Counted::default()));
    realm.run_for(ms(500));
    let client = realm.master(avatars[0]).get::<ControlledBy>().unwrap().0;
    let replica = realm.server(0).resource::<NetIds>().entity(horse).unwrap();
    realm.server(0).entity_mut(replica).insert(ControlledBy(client));
    realm.run_for(ms(1_000));
    assert!(realm.server(0).resource::<Log>().errors[0].contains("is a replica"));
}

#[test]
fn a_client_whose_server_dies_while_it_is_away_returns() {
    let (mut realm, avatars) = facing(Realm::new(2));
    realm.run_for(ms(500));
    realm.client(1).insert_resource(SimulatedLink::new(LinkConditions::default().with_loss(1.0)));
    realm.run_for(ms(3_000));
    realm.servers[1] = None;
    realm.run_for(ms(3_000));
    realm.client(1).resource_mut::<SimulatedLink>().conditions = default();
    realm.run_for(ms(6_000));
    assert_eq!((realm.log(1).disconnected, realm.try_avatar(1)), (0, Some(avatars[1])));
}

#[test]
fn a_rejection_during_a_bus_outage_frees_the_hold() {
    for frames in 0..8 {
        let (mut realm, _) = facing(Realm::new(2));
        let chest = realm.spawn(1, (Persistent, at(10.0), Purse(1)));
        realm.run_for(ms(500));
        realm.act_on(0, chest, Take::<MEDIUM>);
        realm.master(chest).insert(Purse(0));
        realm.run_for(ms(20 * frames));
        // Between the two servers' frames.
        realm.paused = vec![0];
        realm.step();
        realm.paused.clear();
        realm.isolate(1, true);
        let outcome = realm.outcome(0);
        realm.run_for(ms(8_000));
        let locked = realm.server(1).resource::<AmbitStats>().locked_keys;
        assert_eq!(locked, 0, "{frames}: {outcome:?}");
    }
}

#[test]
fn one_server_of_three_takes_over_from_both_others() {
    for dead in [[0, 1], [1, 2], [0, 2]] {
        for gap in [0, 2_300] {
            let (mut realm, _) = facing(Realm::new(3));
            realm.join(2, 1_500.0);
            realm.run_for(ms(600));
            realm.servers[dead[0]] = None;
            realm.run_for(ms(gap));
            realm.servers[dead[1]] = None;
            realm.run_for(ms(9_000));
            let lost = [0, 1, 2].map(|it| realm.log(it).disconnected);
            assert_eq!((lost, realm.total_coins()), ([0; 3], 3 * COINS), "{dead:?} {gap}");
            realm.assert_converges();
        }
    }
}

#[test]
fn a_player_returns_after_its_server_disconnects() {
    let mut realm = Realm::new(2);
    let client = realm.join(1, 300.0);
    let avatar = realm.avatar(client);
    realm.run_for(ms(500));
    run(realm.servers[1].as_mut().unwrap(), |it| it.disconnect());
    realm.run_for(ms(2_000));
    realm.dial(client, 0);
    realm.run_until(|realm| realm.try_avatar(client).is_some());
    assert_eq!(realm.avatar(client), avatar);
}

#[test]
fn second_logins_on_two_servers_spawn_under_different_ids() {
    let mut realm = with(|app| _ = app.add_action::<Toss>(), 3);
    let (a, b) = (realm.join(0, 500.0), realm.join(0, 1_500.0));
    realm.run_for(ms(2_000));
    log_in_again(&mut realm, a, 1);
    log_in_again(&mut realm, b, 2);
    realm.act(a, Toss);
    realm.act(b, Toss);
    realm.run_for(ms(500));
    assert_eq!(realm.total_coins(), 2 * COINS);
}

#[test]
fn a_guest_leaves_while_its_avatar_is_lent() {
    let mut realm = Realm::empty(crate::Engines::in_process());
    realm.key = None;
    let (mut realm, avatars) = facing(realm.with_strips(2));
    realm.act_on(0, avatars[1], Take::<MEDIUM>);
    realm.run_until(|realm| realm.server(1).resource::<AmbitStats>().locked_keys > 0);
    run(&mut realm.clients[1], |it| it.disconnect());
    realm.clients.pop().unwrap().update();
    realm.run_for(ms(1_000));
    realm.assert_converges();
    assert_eq!(realm.server(1).resource::<AmbitStats>().locked_keys, 0);
}

#[test]
fn a_private_entity_survives_a_takeover() {
    let mut realm = Realm::new(2);
    let client = realm.join(1, 300.0);
    let avatar = realm.avatar(client);
    let holder = realm.master(avatar).get::<ControlledBy>().unwrap().0;
    let diary = realm.spawn(1, (Persistent, Purse(9), VisibleTo(vec![holder])));
    realm.run_for(ms(600));
    realm.servers[1] = None;
    realm.run_for(ms(15_000));
    assert_eq!(realm.seen(client, diary), Some(Purse(9)));
}

#[test]
fn a_shared_private_entity_is_seen_after_its_viewers_part() {
    let mut realm = Realm::new(3);
    let (a, b) = (realm.join(1, 970.0), realm.join(1, 900.0));
    let holders = [a, b].map(|it| {
        let id = realm.avatar(it);
        realm.master(id).get::<ControlledBy>().unwrap().0
    });
    let party = realm.spawn(1, (Persistent, Purse(9), VisibleTo(holders.to_vec())));
    realm.act(a, Walk(Vec3::X * 1_500.0));
    realm.run_for(ms(25_000));
    realm.master(party).insert(Purse(10));
    realm.run_for(ms(2_000));
    assert_eq!([a, b].map(|it| realm.seen(it, party)), [Some(Purse(10)); 2]);
}
