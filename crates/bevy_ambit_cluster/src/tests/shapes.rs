//! Servers whose types differ, and values that cannot go from one to another.

use std::{num::NonZero, sync::mpsc};

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::prelude::*;
use serde::{Deserialize, Serialize};

use super::{game::*, harness::TestCluster, ms};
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

fn cluster_with(extra: fn(&mut App), servers: usize) -> TestCluster {
    TestCluster { extra, ..TestCluster::empty(Engines::in_process()) }.with_strips(servers)
}

fn hear_store(app: &mut App) -> &mut App {
    app.add_observer(|error: On<StoreError>, mut log: ResMut<Log>| {
        log.errors.push(error.to_string())
    })
}

fn errors(cluster: &mut TestCluster, server: usize) -> Vec<String> {
    cluster.server(server).resource::<Log>().errors.clone()
}

/// Kills every server, and starts one of another build.
fn restart(cluster: &mut TestCluster, extra: fn(&mut App)) {
    cluster.servers.clear();
    cluster.extra = extra;
    // A server that differs waits this long, in real time, for a sign of life from the others.
    let lease = std::mem::replace(&mut cluster.settings.lease, ms(200));
    cluster.start_server();
    cluster.settings.lease = lease;
    cluster.server(0).resource_mut::<ClusterSettings>().lease = lease;
}

#[test]
fn a_server_whose_types_differ_from_a_running_clusters_is_told_the_difference_and_the_cure() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.settings.lease = ms(200);
    let engines = cluster.engines.clone();
    let settings = cluster.settings.clone();
    let (started, has_started) = mpsc::channel();
    let (stop, is_stopped) = mpsc::channel::<()>();
    // Only a cluster that is running is in the way, so this one has to run meanwhile.
    let running = std::thread::spawn(move || {
        let extra = |app: &mut App| _ = app.persist::<Bank<u8>>("bank");
        let mut cluster =
            TestCluster { settings, extra, ..TestCluster::empty(engines) }.with_strips(1);
        started.send(()).unwrap();
        while is_stopped.recv_timeout(ms(1)) == Err(mpsc::RecvTimeoutError::Timeout) {
            cluster.step();
        }
    });
    has_started.recv().unwrap();
    cluster.settings.lease = ms(1_500);
    cluster.extra = |app| _ = app.persist_with(Persist::<Bank<u64>>::named("bank").version(2));
    cluster.start_server();
    cluster.extra = |app| _ = app.persist::<Renamed>("bank");
    cluster.start_server();
    drop(stop);
    running.join().unwrap();

    assert_eq!(cluster.serving(), [1]);
    let error = &errors(&mut cluster, 0)[0];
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
        let cluster = TestCluster { extra, ..TestCluster::empty(Engines::in_process()) };
        crate::records::GameSchema::of(cluster.app(|_| {}).world())
    };
    let cases: [(fn(&mut App), &str); 4] = [
        (|_| {}, "`item` is stored only in the cluster"),
        (|app| _ = app.persist::<Renamed>("item"), "an enum in the cluster and `u8` on this"),
        (|app| _ = app.persist::<Longer>("item"), "`Scroll` is on this server and not in the"),
        (|app| _ = app.replicate::<Item>(), "`Item` is registered only on this server"),
    ];
    let running = game(|app| _ = app.persist::<Item>("item"));
    for (extra, words) in cases {
        let difference = running.difference(&game(extra)).expect(words);
        assert!(difference.contains(words), "{difference}");
    }
}

#[test]
fn a_cluster_records_its_shapes_and_the_next_is_checked_against_them() {
    let mut cluster = cluster_with(|app| _ = app.persist::<Bank<u8>>("bank"), 2);
    let vault = cluster.spawn(1, (Persistent, at(50.0), Bank { gold: 200_u8 }));
    cluster.run_for(ms(300));
    restart(&mut cluster, |app| _ = app.persist::<Bank<i8>>("bank"));
    assert!(cluster.serving().is_empty());
    assert!(
        errors(&mut cluster, 0)[0].contains("`gold` is `u8` in the store and `i8` in the game")
    );
    restart(&mut cluster, |app| _ = app.persist::<Renamed>("bank"));
    assert_eq!(cluster.master(vault).get(), Some(&Renamed { coins: 200 }));
}

#[test]
fn a_value_that_cannot_be_encoded_keeps_only_its_own_entity_from_being_handed_on() {
    let stored: fn(&mut App) = |app| _ = hear_store(app).persist::<Item>("item");
    let replicated: fn(&mut App) = |app| _ = app.replicate::<Item>();
    for extra in [stored, replicated] {
        let mut cluster = cluster_with(extra, 2);
        let [bad, good] = [(); 2].map(|()| cluster.spawn(1, (Persistent, at(50.0), Item::Shield)));
        cluster.run_for(ms(300));
        let entity = cluster.master(bad).insert((Item::Cheat, at(-50.0))).id();
        cluster.run_for(ms(300));
        cluster.master(good).insert(at(-50.0));
        cluster.run_for(ms(4_000));
        assert_eq!(
            (cluster.serving().len(), cluster.home(bad), cluster.home(good)),
            (2, Some(1), Some(0))
        );
        assert_eq!(cluster.master(good).get(), Some(&Item::Shield));
        assert!(errors(&mut cluster, 1)[0].contains(&format!("of entity {entity}")));

        cluster.master(bad).insert(Item::Potion);
        cluster.run_until(|cluster| cluster.home(bad) == Some(0));
        assert_eq!(cluster.master(bad).get(), Some(&Item::Potion));
    }
}

#[test]
fn a_neighbour_keeps_the_last_good_value_in_place_of_one_that_cannot_be_encoded() {
    let mut cluster = cluster_with(|app| _ = app.replicate::<Item>(), 2);
    cluster.join(0, -5.0);
    let id = cluster.spawn(1, (Replicated, at(5.0), Item::Shield));
    cluster.run_for(ms(500));
    cluster.master(id).insert((Item::Cheat, Purse(3)));
    cluster.run_for(ms(500));
    let replica = cluster.server(0).resource::<NetIds>().entity(id).unwrap();
    assert_eq!(cluster.server(0).get(replica), Some(&Item::Shield));
    assert_eq!(cluster.seen(0, id), Some(Purse(3)));
}

#[test]
fn a_value_that_cannot_be_read_at_a_takeover_is_left_out_and_stays_stored_through_a_handoff() {
    let lax: fn(&mut App) = |app| _ = hear_store(app).persist::<Bank<u8>>("bank");
    let mut cluster =
        cluster_with(|app| _ = hear_store(app).persist::<Bank<NonZero<u8>>>("bank"), 1);
    let start_east = |cluster: &mut TestCluster| {
        let far = f32::INFINITY;
        cluster.settings.region = Some(Region::xz(Rect::new(0.0, -far, far, far)));
        cluster.start_server();
        cluster.settings.region = None;
        cluster.run_for(ms(600));
    };
    let strict = std::mem::replace(&mut cluster.extra, lax);
    start_east(&mut cluster);
    let vault = cluster.spawn(1, (Persistent, at(50.0), Purse(3), Bank { gold: 0_u8 }));
    cluster.run_for(ms(300));
    cluster.servers[1] = None;
    cluster.run_until(|cluster| cluster.home(vault) == Some(0));
    cluster.step();
    assert_eq!(cluster.coins(vault), 3);
    assert!(errors(&mut cluster, 0)[0].contains("the stored `bank` of entity"));

    cluster.extra = strict;
    start_east(&mut cluster);
    cluster.run_until(|cluster| cluster.home(vault) == Some(2));
    cluster.run_for(ms(1_500));
    restart(&mut cluster, lax);
    cluster.run_until(|cluster| cluster.home(vault).is_some());
    assert_eq!(cluster.master(vault).get(), Some(&Bank { gold: 0_u8 }));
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
fn open_across_the_border(extra: fn(&mut App)) -> (TestCluster, NetId) {
    let mut cluster = cluster_with(extra, 2);
    cluster.join(0, -5.0);
    let chest = cluster.spawn(1, (Replicated, at(5.0), Chest { is_open: false, loot: vec![7] }));
    cluster.run_for(ms(500));
    cluster.act_on(0, chest, Open);
    cluster.run_until(|cluster| cluster.master(chest).get::<Chest>().unwrap().is_open);
    (cluster, chest)
}

#[test]
fn keep_skipped_keeps_a_masters_fields_through_another_servers_action() {
    let (mut cluster, chest) = open_across_the_border(|app| {
        let options = Replicate::<Chest>::serde().keep_skipped(|old, new| new.loot = old.loot);
        app.replicate_with(options).add_action::<Open>();
    });
    assert_eq!(cluster.master(chest).get(), Some(&Chest { is_open: true, loot: vec![7] }));
    cluster.assert_no_errors();
}

#[test]
fn skipped_fields_outlast_another_servers_action_and_their_loss_at_a_handoff_is_reported() {
    let (mut cluster, chest) =
        open_across_the_border(|app| _ = app.replicate::<Chest>().add_action::<Open>());
    assert_eq!(cluster.master(chest).get(), Some(&Chest { is_open: true, loot: vec![7] }));
    cluster.master(chest).insert(at(-50.0));
    cluster.run_until(|cluster| cluster.home(chest) == Some(0));
    let told = errors(&mut cluster, 1);
    assert!(told.len() == 1 && told[0].contains("HandedIn"), "{told:?}");
    assert_eq!(errors(&mut cluster, 0), [""; 0]);
}
