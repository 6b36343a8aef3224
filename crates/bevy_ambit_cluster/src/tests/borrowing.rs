//! A game's systems at work on the masters that an action across a border is writing.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;
use serde::{Deserialize, Serialize};

use super::{actions::facing, game::*, interplay::with, ms, realm::Realm};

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

fn minted(realm: &mut Realm, server: usize) -> u32 {
    realm.server(server).resource::<Minted>().0
}

fn successes(realm: &mut Realm, client: usize) -> usize {
    let outcomes = &realm.log(client).outcomes;
    outcomes.iter().filter(|outcome| !matches!(outcome, Outcome::Rejected(_))).count()
}

#[test]
fn low_actions_that_cross_from_both_sides_at_once_all_take_their_turn() {
    let (mut realm, avatars) = facing(Realm::new(2));
    for _ in 0..8 {
        realm.act_on(0, avatars[1], Take::<LOW>);
        realm.act_on(1, avatars[0], Take::<LOW>);
        realm.run_for(ms(500));
    }
    assert_eq!([successes(&mut realm, 0), successes(&mut realm, 1)], [8, 8]);
    assert_eq!(avatars.map(|id| realm.coins(id)), [COINS; 2]);
    realm.assert_converges();
    realm.assert_no_errors();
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

    let (mut realm, avatars) = facing(with(|app| _ = app.add_action::<Empty>(), 2));
    realm.act_on(0, avatars[1], Empty);
    realm.run_for(ms(100));
    assert_eq!(realm.coins(avatars[1]), 0);
    assert_eq!(realm.server(0).resource::<AmbitStats>().joint_actions, 0);
    realm.assert_converges();
    realm.assert_no_errors();
}

#[test]
fn no_wage_and_no_action_is_lost_when_systems_write_both_purses_in_every_frame() {
    let (mut realm, avatars) = facing_without_converging(pay_every_purse_in_every_frame);
    for _ in 0..10 {
        realm.act_on(0, avatars[1], Take::<MEDIUM>);
        for _ in 0..12 {
            realm.step();
            assert!(realm.master(avatars[1]).contains::<Owned>());
        }
    }
    let wages = [minted(&mut realm, 0), minted(&mut realm, 1)];
    assert_eq!(avatars.map(|id| realm.coins(id)), [COINS + wages[0] + 10, COINS + wages[1] - 10]);
    realm.assert_no_errors();
}

fn facing_without_converging(extra: fn(&mut App)) -> (Realm, [NetId; 2]) {
    let mut realm = with(extra, 2);
    let clients = [realm.join(0, -20.0), realm.join(1, 20.0)];
    realm.run_for(ms(800));
    let avatars = clients.map(|client| realm.avatar(client));
    (realm, avatars)
}

#[test]
fn a_chest_that_grows_in_every_frame_is_looted_of_just_what_it_had() {
    let (mut realm, _) = facing_without_converging(pay_every_purse_in_every_frame);
    let chest = realm.spawn(1, (Persistent, at(10.0), Purse(50)));
    realm.run_for(ms(400));
    realm.act_on(0, chest, Loot);
    realm.run_for(ms(600));
    let wages = minted(&mut realm, 0) + minted(&mut realm, 1);
    assert_eq!((realm.home(chest), realm.total_coins()), (None, 2 * COINS + 50 + wages));
    realm.assert_no_errors();
}

#[test]
fn of_a_system_and_an_action_that_empty_one_chest_in_any_frame_one_gets_the_coins() {
    let (mut realm, _) = facing(Realm::new(2));
    let (mut banked, mut winners) = (0, Vec::new());
    for frames in 0..10 {
        let chest = realm.spawn(1, (Persistent, at(10.0), Purse(1), Secret(0)));
        realm.run_for(ms(300));
        realm.act_on(0, chest, Loot);
        realm.run_for(ms(20 * frames));
        let world = realm.server(1);
        let mut chests = world.query_filtered::<(Entity, &Purse), (With<Secret>, With<Owned>)>();
        if let Ok((entity, &Purse(coins))) = chests.single(world) {
            banked += coins;
            world.despawn(entity);
        }
        winners.push(realm.outcome(0) == Outcome::Confirmed);
        realm.run_for(ms(200));
    }
    assert_eq!(realm.total_coins() + banked, 2 * COINS + 10);
    assert!(winners.contains(&true) && winners.contains(&false), "{winners:?}");
    realm.assert_no_errors();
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

    let (mut realm, avatars) = facing_without_converging(|app| {
        app.add_plugins(pay_every_purse_in_every_frame).add_action::<Bequeath>().add_observer(
            |it: On<ActionResolved<Bequeath>>, mut log: ResMut<Log>| {
                log.outcomes.push(it.outcome.clone())
            },
        );
    });
    realm.act_on(0, avatars[1], Bequeath);
    assert_eq!(realm.outcome(0), Outcome::Rejected(Rejection::Overwritten));
    realm.run_for(ms(200));
    let wages = [minted(&mut realm, 0), minted(&mut realm, 1)];
    assert_eq!(avatars.map(|id| realm.coins(id)), wages.map(|wages| COINS + wages));
    realm.assert_no_errors();
}

#[test]
fn an_action_on_a_borrowed_master_waits_its_turn() {
    let (mut realm, avatars) = facing(Realm::new(2));
    let chest = realm.spawn(1, (Persistent, at(30.0), Purse(5)));
    realm.assert_converges();
    realm.act_on(0, avatars[1], Take::<MEDIUM>);
    realm.run_until(|realm| realm.server(1).resource::<AmbitStats>().locked_keys > 0);
    realm.act_on(1, chest, Take::<MEDIUM>);
    assert!(!matches!(realm.outcome(1), Outcome::Rejected(_)));
    assert_eq!([avatars[0], avatars[1], chest].map(|id| realm.coins(id)), [COINS + 1, COINS, 4]);
}

#[test]
fn wages_paid_while_the_coordinator_dies_are_kept_and_the_action_is_whole_or_absent() {
    for frames in 0..8 {
        let (mut realm, avatars) = facing(Realm::new(2));
        realm.run_for(ms(300));
        realm.act_on(0, avatars[1], Take::<MEDIUM>);
        realm.run_for(ms(20 * frames));
        realm.servers[0] = None;
        drop(realm.clients.remove(0));
        for _ in 0..10 {
            realm.master(avatars[1]).get_mut::<Purse>().unwrap().0 += 1;
            realm.step();
        }
        realm.run_until(|realm| realm.home(avatars[0]).is_some());
        assert_eq!(realm.total_coins(), 2 * COINS + 10, "killed after {frames} frames");
        realm.assert_no_errors();
    }
}

#[test]
fn a_crash_of_the_participant_or_of_all_in_any_frame_leaves_a_looting_whole_or_absent() {
    for (frames, kills_all) in (0..9).flat_map(|frames| [(frames, false), (frames, true)]) {
        let (mut realm, _) = facing(Realm::new(2));
        let chest = realm.spawn(1, (Persistent, at(10.0), Purse(50)));
        let jar = realm.spawn(1, (Persistent, at(12.0), Purse(7)));
        realm.run_for(ms(400));
        realm.act_on(0, chest, Loot);
        realm.act_on(0, jar, Take::<LOW>);
        realm.run_for(ms(40 * frames));
        realm.clients.clear();
        realm.servers[1] = None;
        if kills_all {
            realm.servers[0] = None;
            realm.start_server();
        }
        realm.run_until(|realm| realm.home(jar).is_some());
        realm.run_for(ms(600));
        assert_eq!(realm.total_coins(), 2 * COINS + 57, "{frames} {kills_all}");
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

    let mut realm = with(|app| _ = app.add_action::<Pour>(), 3);
    let client = realm.join(1, 500.0);
    let avatar = realm.avatar(client);
    realm.master(avatar).insert(ConsistencyZones::new([Zone::within(600.0)]));
    let [west, east] =
        [(0, -20.0), (2, 1_020.0)].map(|(n, x)| realm.spawn(n, (Persistent, at(x), Purse(5))));
    realm.run_for(ms(1_000));
    let [from, to] = [west, east].map(|id| realm.replica(client, id).unwrap());
    realm.act(client, Pour(from, to));
    realm.step();
    // The coordinator's replica is out of date.
    realm.master(west).insert(Purse(8));
    realm.run_for(ms(1_000));
    assert_eq!([west, east].map(|id| realm.coins(id)), [0, 13]);
    realm.assert_no_errors();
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
        let (mut realm, avatars) = facing(with(watch, 2));
        realm.act_on(0, avatars[1], Take::<EXACT>);
        for _ in 0..frames {
            realm.step();
        }
        super::realm::run(&mut realm.clients[leaver], |commands| commands.disconnect());
        realm.run_for(ms(600));
        let coins = avatars.map(|avatar| realm.coins(avatar));
        let fewest = realm.server(1).resource::<Fewest>().0;
        assert_eq!(coins, [2 * COINS - fewest, fewest], "{leaver} left after {frames} frames");
        times_applied += COINS - fewest;
    }
    assert!((1..32).contains(&times_applied), "{times_applied}");
}
