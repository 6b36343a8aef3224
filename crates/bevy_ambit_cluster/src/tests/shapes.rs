//! Servers whose types differ, and values that cannot go from one to another.

use std::{num::NonZero, sync::mpsc};

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::prelude::*;
use serde::{Deserialize, Serialize};

use super::{game::*, ms, realm::Realm};
use crate::prelude::*;

macro_rules! components {
    ($($type:item)*) => {$(
        #[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)] $type
    )*};
}

components! {
    struct Bank<T> { gold: T }
    struct Renamed { coins: u8 }
    enum Item { Sword, #[serde(skip)] Cheat, Shield, Potion }
    struct Chest { is_open: bool, #[serde(skip)] loot: Vec<u32> }
}

fn realm_with(extra: fn(&mut App), servers: usize) -> Realm {
    Realm { extra, ..Realm::empty(Engines::in_process()) }.with_strips(servers)
}

fn hear_store(app: &mut App) -> &mut App {
    app.add_observer(|it: On<StoreError>, mut log: ResMut<Log>| log.errors.push(it.to_string()))
}

fn errors(realm: &mut Realm, server: usize) -> Vec<String> {
    realm.server(server).resource::<Log>().errors.clone()
}

/// Kills every server, and starts one of another build.
fn restart(realm: &mut Realm, extra: fn(&mut App)) {
    realm.servers.clear();
    realm.extra = extra;
    // A server that differs waits this long, in real time, for a sign of life from the others.
    let lease = std::mem::replace(&mut realm.settings.lease, ms(200));
    realm.start_server();
    realm.settings.lease = lease;
    realm.server(0).resource_mut::<ClusterSettings>().lease = lease;
}

#[test]
fn a_server_whose_types_differ_from_a_running_clusters_is_told_the_difference_and_the_cure() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.settings.lease = ms(200);
    let (engines, settings) = (realm.engines.clone(), realm.settings.clone());
    let ((started, has_started), (stop, is_stopped)) = (mpsc::channel(), mpsc::channel::<()>());
    // Only a cluster that is running is in the way, so this one has to run meanwhile.
    let running = std::thread::spawn(move || {
        let extra = |app: &mut App| _ = app.persist::<Bank<u8>>("bank");
        let mut realm = Realm { settings, extra, ..Realm::empty(engines) }.with_strips(1);
        started.send(()).unwrap();
        while is_stopped.recv_timeout(ms(1)) == Err(mpsc::RecvTimeoutError::Timeout) {
            realm.step();
        }
    });
    has_started.recv().unwrap();
    realm.settings.lease = ms(1_500);
    realm.extra = |app| _ = app.persist_with(Persist::<Bank<u64>>::named("bank").version(2));
    realm.start_server();
    realm.extra = |app| _ = app.persist::<Renamed>("bank");
    realm.start_server();
    drop(stop);
    running.join().unwrap();

    assert_eq!(realm.serving(), [1]);
    let error = &errors(&mut realm, 0)[0];
    for words in ["`bank`", "version 1 in the cluster and 2 on this server", "stop them all"] {
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn servers_compare_their_stored_names_and_shapes_both_ways() {
    components! {
        #[allow(dead_code, reason = "only its shape matters")]
        enum Longer { Sword, #[serde(skip)] Cheat, Shield, Potion, Scroll }
    }
    let game = |extra| {
        let realm = Realm { extra, ..Realm::empty(Engines::in_process()) };
        crate::map::Game::of(realm.app(|_| {}).world())
    };
    let cases: [(fn(&mut App), &str); 4] = [
        (|_| {}, "`item` is stored only in the cluster"),
        (|app| _ = app.persist::<Renamed>("item"), "an enum in the cluster and `u8` on this"),
        (|app| _ = app.persist::<Longer>("item"), "`Scroll` is on this server and not in the"),
        (|app| _ = app.replicate::<Item>(), "`Item` is registered only on this server"),
    ];
    let cluster = game(|app| _ = app.persist::<Item>("item"));
    for (extra, words) in cases {
        let difference = cluster.difference(&game(extra)).expect(words);
        assert!(difference.contains(words), "{difference}");
    }
}

#[test]
fn a_cluster_records_its_shapes_and_the_next_is_checked_against_them() {
    let mut realm = realm_with(|app| _ = app.persist::<Bank<u8>>("bank"), 2);
    let vault = realm.spawn(1, (Persistent, at(50.0), Bank { gold: 200_u8 }));
    realm.run_for(ms(300));
    restart(&mut realm, |app| _ = app.persist::<Bank<i8>>("bank"));
    assert!(realm.serving().is_empty());
    assert!(errors(&mut realm, 0)[0].contains("`gold` is `u8` in the store and `i8` in the game"));
    restart(&mut realm, |app| _ = app.persist::<Renamed>("bank"));
    assert_eq!(realm.master(vault).get(), Some(&Renamed { coins: 200 }));
}

#[test]
fn a_value_that_cannot_be_encoded_keeps_only_its_own_entity_from_being_handed_on() {
    let stored: fn(&mut App) = |app| _ = hear_store(app).persist::<Item>("item");
    let replicated: fn(&mut App) = |app| _ = app.replicate::<Item>();
    for extra in [stored, replicated] {
        let mut realm = realm_with(extra, 2);
        let [bad, good] = [(); 2].map(|()| realm.spawn(1, (Persistent, at(50.0), Item::Shield)));
        realm.run_for(ms(300));
        let entity = realm.master(bad).insert((Item::Cheat, at(-50.0))).id();
        realm.run_for(ms(300));
        realm.master(good).insert(at(-50.0));
        realm.run_for(ms(4_000));
        assert_eq!(
            (realm.serving().len(), realm.home(bad), realm.home(good)),
            (2, Some(1), Some(0))
        );
        assert_eq!(realm.master(good).get(), Some(&Item::Shield));
        assert!(errors(&mut realm, 1)[0].contains(&format!("of entity {entity}")));

        realm.master(bad).insert(Item::Potion);
        realm.run_until(|realm| realm.home(bad) == Some(0));
        assert_eq!(realm.master(bad).get(), Some(&Item::Potion));
    }
}

#[test]
fn a_neighbour_keeps_the_last_good_value_in_place_of_one_that_cannot_be_encoded() {
    let mut realm = realm_with(|app| _ = app.replicate::<Item>(), 2);
    realm.join(0, -5.0);
    let id = realm.spawn(1, (Replicated, at(5.0), Item::Shield));
    realm.run_for(ms(500));
    realm.master(id).insert((Item::Cheat, Purse(3)));
    realm.run_for(ms(500));
    let replica = realm.server(0).resource::<NetIds>().entity(id).unwrap();
    assert_eq!(realm.server(0).get(replica), Some(&Item::Shield));
    assert_eq!(realm.seen(0, id), Some(Purse(3)));
}

#[test]
fn a_value_that_cannot_be_read_at_a_takeover_is_left_out_and_stays_stored_through_a_handoff() {
    let lax: fn(&mut App) = |app| _ = hear_store(app).persist::<Bank<u8>>("bank");
    let mut realm = realm_with(|app| _ = hear_store(app).persist::<Bank<NonZero<u8>>>("bank"), 1);
    let start_east = |realm: &mut Realm| {
        let far = f32::INFINITY;
        realm.settings.region = Some(Region::xz(Rect::new(0.0, -far, far, far)));
        realm.start_server();
        realm.settings.region = None;
        realm.run_for(ms(600));
    };
    let strict = std::mem::replace(&mut realm.extra, lax);
    start_east(&mut realm);
    let vault = realm.spawn(1, (Persistent, at(50.0), Purse(3), Bank { gold: 0_u8 }));
    realm.run_for(ms(300));
    realm.servers[1] = None;
    realm.run_until(|realm| realm.home(vault) == Some(0));
    realm.step();
    assert_eq!(realm.coins(vault), 3);
    assert!(errors(&mut realm, 0)[0].contains("the stored `bank` of entity"));

    realm.extra = strict;
    start_east(&mut realm);
    realm.run_until(|realm| realm.home(vault) == Some(2));
    realm.run_for(ms(1_500));
    restart(&mut realm, lax);
    realm.run_until(|realm| realm.home(vault).is_some());
    assert_eq!(realm.master(vault).get(), Some(&Bank { gold: 0_u8 }));
}

#[derive(Serialize, Deserialize)]
struct Open(Entity);

impl Action for Open {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Chest>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Chest>(self.0)?.is_open = true;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Has a player on server 0 open a chest on server 1.
fn open_across_the_border(extra: fn(&mut App)) -> (Realm, NetId) {
    let mut realm = realm_with(extra, 2);
    realm.join(0, -5.0);
    let chest = realm.spawn(1, (Replicated, at(5.0), Chest { is_open: false, loot: vec![7] }));
    realm.run_for(ms(500));
    realm.act_on(0, chest, Open);
    realm.run_until(|realm| realm.master(chest).get::<Chest>().unwrap().is_open);
    (realm, chest)
}

#[test]
fn keep_skipped_keeps_a_masters_fields_through_another_servers_action() {
    let (mut realm, chest) = open_across_the_border(|app| {
        let options = Replicate::<Chest>::serde().keep_skipped(|old, new| new.loot = old.loot);
        app.replicate_with(options).add_action::<Open>();
    });
    assert_eq!(realm.master(chest).get(), Some(&Chest { is_open: true, loot: vec![7] }));
    realm.assert_no_errors();
}

#[test]
fn skipped_fields_outlast_another_servers_action_and_their_loss_at_a_handoff_is_reported() {
    let (mut realm, chest) =
        open_across_the_border(|app| _ = app.replicate::<Chest>().add_action::<Open>());
    assert_eq!(realm.master(chest).get(), Some(&Chest { is_open: true, loot: vec![7] }));
    realm.master(chest).insert(at(-50.0));
    realm.run_until(|realm| realm.home(chest) == Some(0));
    let told = errors(&mut realm, 1);
    assert!(told.len() == 1 && told[0].contains("HandedIn"), "{told:?}");
    assert_eq!(errors(&mut realm, 0), [""; 0]);
}
