//! A few dozen seeds, and faults planted for the oracle to find.

mod found;

use bevy::prelude::*;
use bevy_ambit::prelude::*;

use crate::{
    Deployment, Plan,
    game::components::{Gear, Purse, Tag},
    ledger::SharedLedger,
    plan::Kind,
    run,
    runner::{Options, run_with},
    shrink::shrink_while,
};

fn assert_seeds_pass(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        if let Some(failure) = run(&Plan::generate(seed, &[])).failure {
            panic!("{failure}\nTo shrink it: cargo run -p ambit_sim -- seed {seed}");
        }
    }
}

#[test]
fn the_first_dozen_seeds_pass() {
    assert_seeds_pass(0..12);
}

#[test]
fn the_second_dozen_seeds_pass() {
    assert_seeds_pass(12..24);
}

#[test]
fn the_third_dozen_seeds_pass() {
    assert_seeds_pass(24..36);
}

#[test]
fn a_plan_gives_the_same_history_each_time() {
    let plans = [3, 4, 5].map(|seed| Plan::generate(seed, &[]));
    let reports = plans.each_ref().map(run);
    assert_eq!(reports, plans.each_ref().map(run));
    assert_ne!(reports[0].digest(), reports[1].digest());
}

#[test]
fn every_plan_reads_back_from_its_text() {
    for seed in 0..300 {
        let plan = Plan::generate(seed, &[]);
        assert_eq!(plan.to_string().parse(), Ok(plan));
    }
}

#[test]
fn a_mistake_in_a_plan_is_refused_with_its_line() {
    let error = |text: &str| text.parse::<Plan>().unwrap_err();
    assert_eq!(error("\nplayer 0 walk z=1 x=1"), "line 2: `x=` should come next");
    assert_eq!(error("deployment cluster 10"), "line 1: give from 1 to 9");
    assert_eq!(error("kill-all now # why not"), "line 1: `now` is one word too many");
}

#[test]
fn seeds_cover_every_deployment() {
    let found = Vec::from_iter((0..1_000).map(|seed| Plan::generate(seed, &[]).deployment));
    let alone = [false, true].into_iter().flat_map(|is_stored| {
        [Deployment::Host { is_stored }, Deployment::Dedicated { is_stored }]
    });
    for deployment in alone.chain((1..=9).map(Deployment::Cluster)) {
        assert!(found.contains(&deployment), "{deployment}");
    }
}

const TRADE: &str = "
    deployment stored-dedicated
    players 2
    servers spawn id=10 kind=crate x=0 z=0
    servers spawn id=11 kind=coin x=0 z=0
    wait frames=6
    servers write id=10 value=1
    player 0 give to=1 level=medium
    player 1 walk x=0 z=0
    wait frames=6
    player 1 pick-up coin=11 level=medium
";

/// The kind of failure that a plan has when `plugin` meddles with the game.
fn kind_of_failure(plan: &Plan, plugin: fn(&mut App)) -> Option<String> {
    run_with(plan, Options { patience: 40, plugin }).failure.map(|failure| failure.kind)
}

#[track_caller]
fn assert_finds(kind: &str, plugin: fn(&mut App)) {
    assert_eq!(kind_of_failure(&TRADE.parse().unwrap(), plugin).as_deref(), Some(kind));
}

/// Changes the masters' purses once the plan's steps are over.
fn tamper(change: fn(&mut Purse)) -> impl FnMut(Query<&mut Purse, With<Owned>>, Res<SharedLedger>) {
    let mut is_done = false;
    move |mut purses, ledger| {
        if ledger.lock().is_over && !std::mem::replace(&mut is_done, true) {
            for mut purse in &mut purses {
                change(&mut purse);
            }
        }
    }
}

#[test]
fn a_game_that_nothing_meddles_with_passes() {
    assert_eq!(kind_of_failure(&TRADE.parse().unwrap(), |_| {}), None);
}

#[test]
fn coins_that_are_forged_doubled_or_lost_are_found() {
    assert_finds("coins not conserved", |app| {
        app.add_systems(Update, tamper(|purse| purse.coins += 1));
    });
    assert_finds("doubled system's write", |app| {
        app.add_systems(Update, tamper(|purse| purse.receipts.push(purse.receipts[0])));
    });
    assert_finds("lost action", |app| {
        // The first three payments are the avatars' coins and the coin's.
        app.add_systems(Update, tamper(|purse| purse.receipts.retain(|payment| *payment < 3)));
    });
}

#[test]
fn a_replica_that_is_stale_or_has_no_master_is_found() {
    assert_finds("stale gear on a client", |app| {
        app.add_systems(Last, |mut replicas: Query<&mut Gear, With<Replica>>| {
            for mut gear in &mut replicas {
                // Ambit would report a write that it could see.
                *gear.bypass_change_detection() = Gear::Bare;
            }
        });
    });
    assert_finds("ghost on a client", |app| {
        app.add_observer(|_: On<Add, Gear>, role: Res<Role>, mut commands: Commands| {
            if *role == Role::Client {
                commands.spawn(Tag { id: 99, kind: Kind::Coin, owner: None });
            }
        });
    });
}

#[test]
fn a_second_master_is_found() {
    assert_finds("two masters", |app| {
        app.add_observer(
            |add: On<Add, Gear>, tags: Query<&Tag, With<Owned>>, mut commands: Commands| {
                if let Ok(tag) = tags.get(add.entity) {
                    commands.spawn((Replicated, *tag));
                }
            },
        );
    });
}

#[test]
fn what_the_store_does_not_keep_is_found_by_the_audit() {
    assert_finds("lost crate in the audit", |app| {
        app.add_observer(|add: On<Add, Gear>, mut commands: Commands| {
            commands.entity(add.entity).remove::<bevy_ambit_store::Persistent>();
        });
    });
}

#[test]
fn a_panic_is_a_failure_and_is_shrunk_to_the_steps_that_cause_it() {
    let plugin: fn(&mut App) =
        |app| _ = app.add_observer(|_: On<Add, Gear>| -> () { panic!("no gear") });
    let panics = |plan: &Plan| {
        kind_of_failure(plan, plugin).is_some_and(|kind| kind.starts_with("panic at"))
    };
    let shrunk = shrink_while(&TRADE.parse().unwrap(), panics);
    let expected = "
        deployment dedicated
        servers spawn id=10 kind=crate x=0 z=0
        servers write id=10 value=1
    ";
    assert_eq!(shrunk, expected.parse().unwrap());
}
