//! A game's systems at work on the masters that an action across a border is writing.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;
use serde::{Deserialize, Serialize};

use super::{actions::facing, game::*, harness::TestCluster, interplay::with, ms};

/// How many coins this server's systems have made.
#[derive(Resource, Default)]
struct Minted(u32);

fn pay_every_purse_in_every_frame(app: &mut App) {
    let pay = |mut purses: Query<&mut Purse, With<Owned>>, mut minted: ResMut<Minted>| {
        for mut purse in &mut purses {
            purse.0 += 1;
            minted.0 += 1;
        }
    };
    app.init_resource::<Minted>().add_systems(Update, pay);
}

fn minted(cluster: &mut TestCluster, server: usize) -> u32 {
    cluster.server(server).resource::<Minted>().0
}

fn successes(cluster: &mut TestCluster, client: usize) -> usize {
    let outcomes = &cluster.log(client).outcomes;
    outcomes.iter().filter(|outcome| !matches!(outcome, Outcome::Rejected(_))).count()
}

#[test]
fn low_actions_that_cross_from_both_sides_at_once_all_take_their_turn() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    for _ in 0..8 {
        cluster.act_on(0, avatars[1], Take::<LOW>);
        cluster.act_on(1, avatars[0], Take::<LOW>);
        cluster.run_for(ms(500));
    }
    assert_eq!([successes(&mut cluster, 0), successes(&mut cluster, 1)], [8, 8]);
    assert_eq!(avatars.map(|id| cluster.coins(id)), [COINS; 2]);
    cluster.assert_converges();
    cluster.assert_no_errors();
}

#[test]
fn an_action_that_may_duplicate_does_not_wait_for_the_other_server() {
    #[derive(Serialize, Deserialize)]
    struct Empty(Entity);

    impl Action for Empty {
        const MAY_DUPLICATE_ACROSS_SERVERS: bool = true;

        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Purse>(self.0);
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            txn.set(self.0, Purse(0))
        }

        fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
            self.0 = mapper.get_mapped(self.0);
        }
    }

    let (mut cluster, avatars) = facing(with(|app| _ = app.add_action::<Empty>(), 2));
    cluster.act_on(0, avatars[1], Empty);
    cluster.run_for(ms(100));
    assert_eq!(cluster.coins(avatars[1]), 0);
    assert_eq!(cluster.server(0).resource::<AmbitStats>().joint_actions, 0);
    cluster.assert_converges();
    cluster.assert_no_errors();
}

#[test]
fn no_wage_and_no_action_is_lost_when_systems_write_both_purses_in_every_frame() {
    let (mut cluster, avatars) = facing_without_converging(pay_every_purse_in_every_frame);
    for _ in 0..10 {
        cluster.act_on(0, avatars[1], Take::<MEDIUM>);
        for _ in 0..12 {
            cluster.step();
            assert!(cluster.master(avatars[1]).contains::<Owned>());
        }
    }
    let wages = [minted(&mut cluster, 0), minted(&mut cluster, 1)];
    assert_eq!(avatars.map(|id| cluster.coins(id)), [COINS + wages[0] + 10, COINS + wages[1] - 10]);
    cluster.assert_no_errors();
}

fn facing_without_converging(extra: fn(&mut App)) -> (TestCluster, [NetId; 2]) {
    let mut cluster = with(extra, 2);
    let clients = [cluster.join(0, -20.0), cluster.join(1, 20.0)];
    cluster.run_for(ms(800));
    let avatars = clients.map(|client| cluster.avatar(client));
    (cluster, avatars)
}

#[test]
fn a_chest_that_grows_in_every_frame_is_looted_of_just_what_it_had() {
    let (mut cluster, _) = facing_without_converging(pay_every_purse_in_every_frame);
    let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(50)));
    cluster.run_for(ms(400));
    cluster.act_on(0, chest, Loot);
    cluster.run_for(ms(600));
    let wages = minted(&mut cluster, 0) + minted(&mut cluster, 1);
    assert_eq!((cluster.home(chest), cluster.total_coins()), (None, 2 * COINS + 50 + wages));
    cluster.assert_no_errors();
}

#[test]
fn of_a_system_and_an_action_that_empty_one_chest_in_any_frame_one_gets_the_coins() {
    let (mut cluster, _) = facing(TestCluster::new(2));
    let mut banked = 0;
    let mut winners = Vec::new();
    for frames in 0..10 {
        let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(1), Secret(0)));
        cluster.run_for(ms(300));
        cluster.act_on(0, chest, Loot);
        cluster.run_for(ms(20 * frames));
        let world = cluster.server(1);
        let mut chests = world.query_filtered::<(Entity, &Purse), (With<Secret>, With<Owned>)>();
        if let Ok((entity, &Purse(coins))) = chests.single(world) {
            banked += coins;
            world.despawn(entity);
        }
        winners.push(cluster.outcome(0) == Outcome::Confirmed);
        cluster.run_for(ms(200));
    }
    assert_eq!(cluster.total_coins() + banked, 2 * COINS + 10);
    assert!(winners.contains(&true) && winners.contains(&false), "{winners:?}");
    cluster.assert_no_errors();
}

#[test]
fn a_result_that_systems_keep_changing_is_tried_again_and_then_rejected() {
    /// Gives all that the actor has.
    #[derive(Serialize, Deserialize)]
    struct Bequeath(Entity);

    impl Action for Bequeath {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Purse>(footprint.actor()).write::<Purse>(self.0);
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            let coins = std::mem::take(&mut txn.get_mut::<Purse>(txn.actor())?.0);
            txn.get_mut::<Purse>(self.0).map(|theirs| theirs.0 += coins)
        }

        fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
            self.0 = mapper.get_mapped(self.0);
        }
    }

    let (mut cluster, avatars) = facing_without_converging(|app| {
        app.add_plugins(pay_every_purse_in_every_frame).add_action::<Bequeath>().add_observer(
            |resolved: On<ActionResolved<Bequeath>>, mut log: ResMut<Log>| {
                log.outcomes.push(resolved.outcome.clone())
            },
        );
    });
    cluster.act_on(0, avatars[1], Bequeath);
    assert_eq!(cluster.outcome(0), Outcome::Rejected(Rejection::Overwritten));
    cluster.run_for(ms(200));
    let wages = [minted(&mut cluster, 0), minted(&mut cluster, 1)];
    assert_eq!(avatars.map(|id| cluster.coins(id)), wages.map(|wages| COINS + wages));
    cluster.assert_no_errors();
}

#[test]
fn an_action_on_a_locked_master_waits_its_turn() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    let chest = cluster.spawn(1, (Persistent, at(30.0), Purse(5)));
    cluster.assert_converges();
    cluster.act_on(0, avatars[1], Take::<MEDIUM>);
    cluster.run_until(|cluster| cluster.server(1).resource::<AmbitStats>().locked_keys > 0);
    cluster.act_on(1, chest, Take::<MEDIUM>);
    assert!(!matches!(cluster.outcome(1), Outcome::Rejected(_)));
    assert_eq!([avatars[0], avatars[1], chest].map(|id| cluster.coins(id)), [COINS + 1, COINS, 4]);
}

#[test]
fn wages_paid_while_the_coordinator_dies_are_kept_and_the_action_is_whole_or_absent() {
    for frames in 0..8 {
        let (mut cluster, avatars) = facing(TestCluster::new(2));
        cluster.run_for(ms(300));
        cluster.act_on(0, avatars[1], Take::<MEDIUM>);
        cluster.run_for(ms(20 * frames));
        cluster.servers[0] = None;
        drop(cluster.clients.remove(0));
        for _ in 0..10 {
            cluster.master(avatars[1]).get_mut::<Purse>().unwrap().0 += 1;
            cluster.step();
        }
        cluster.run_until(|cluster| cluster.home(avatars[0]).is_some());
        assert_eq!(cluster.total_coins(), 2 * COINS + 10, "killed after {frames} frames");
        cluster.assert_no_errors();
    }
}

#[test]
fn a_crash_of_the_participant_or_of_all_in_any_frame_leaves_a_looting_whole_or_absent() {
    for (frames, kills_all) in (0..9).flat_map(|frames| [(frames, false), (frames, true)]) {
        let (mut cluster, _) = facing(TestCluster::new(2));
        let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(50)));
        let jar = cluster.spawn(1, (Persistent, at(12.0), Purse(7)));
        cluster.run_for(ms(400));
        cluster.act_on(0, chest, Loot);
        cluster.act_on(0, jar, Take::<LOW>);
        cluster.run_for(ms(40 * frames));
        cluster.clients.clear();
        cluster.servers[1] = None;
        if kills_all {
            cluster.servers[0] = None;
            cluster.start_server();
        }
        cluster.run_until(|cluster| cluster.home(jar).is_some());
        cluster.run_for(ms(600));
        assert_eq!(cluster.total_coins(), 2 * COINS + 57, "{frames} {kills_all}");
    }
}

#[test]
fn an_action_on_the_masters_of_two_other_servers_is_atomic() {
    /// Moves all of one purse to another.
    #[derive(Serialize, Deserialize)]
    struct Pour(Entity, Entity);

    impl Action for Pour {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Purse>(self.0).write::<Purse>(self.1);
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            let coins = std::mem::take(&mut txn.get_mut::<Purse>(self.0)?.0);
            txn.get_mut::<Purse>(self.1).map(|to| to.0 += coins)
        }

        fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
            self.0 = mapper.get_mapped(self.0);
            self.1 = mapper.get_mapped(self.1);
        }
    }

    let mut cluster = with(|app| _ = app.add_action::<Pour>(), 3);
    let client = cluster.join(1, 500.0);
    let avatar = cluster.avatar(client);
    cluster.master(avatar).insert(ConsistencyZones::new([Zone::within(600.0)]));
    let [west, east] =
        [(0, -20.0), (2, 1_020.0)].map(|(n, x)| cluster.spawn(n, (Persistent, at(x), Purse(5))));
    cluster.run_for(ms(1_000));
    let [from, to] = [west, east].map(|id| cluster.replica(client, id).unwrap());
    cluster.act(client, Pour(from, to));
    cluster.step();
    // The coordinator's replica is out of date.
    cluster.master(west).insert(Purse(8));
    cluster.run_for(ms(1_000));
    assert_eq!([west, east].map(|id| cluster.coins(id)), [0, 13]);
    cluster.assert_no_errors();
}

#[test]
fn a_logout_does_not_call_off_an_exchange_that_systems_have_seen() {
    /// The fewest coins that a system has found in a purse.
    #[derive(Resource)]
    struct Fewest(u32);

    let mut times_applied = 0;
    for (leaver, frames) in (0..2).flat_map(|leaver| (0..16).map(move |frames| (leaver, frames))) {
        let watch = |app: &mut App| {
            let look = |purses: Query<&Purse, With<Owned>>, mut fewest: ResMut<Fewest>| {
                fewest.0 = purses.iter().fold(fewest.0, |fewest, purse| fewest.min(purse.0));
            };
            app.insert_resource(Fewest(COINS)).add_systems(Update, look);
        };
        let (mut cluster, avatars) = facing(with(watch, 2));
        cluster.act_on(0, avatars[1], Take::<EXACT>);
        for _ in 0..frames {
            cluster.step();
        }
        super::harness::run(&mut cluster.clients[leaver], |commands| commands.disconnect());
        cluster.run_for(ms(600));
        let coins = avatars.map(|avatar| cluster.coins(avatar));
        let fewest = cluster.server(1).resource::<Fewest>().0;
        assert_eq!(coins, [2 * COINS - fewest, fewest], "{leaver} left after {frames} frames");
        times_applied += COINS - fewest;
    }
    assert!((1..32).contains(&times_applied), "{times_applied}");
}
