//! Actions whose footprints span servers.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{game::*, ms, realm::Realm};
use crate::prelude::*;

/// Two clients that face each other across a border, and their avatars.
pub fn facing(mut realm: Realm) -> (Realm, [NetId; 2]) {
    let clients = [realm.join(0, -20.0), realm.join(1, 20.0)];
    realm.assert_converges();
    let avatars = clients.map(|it| realm.avatar(it));
    (realm, avatars)
}

fn stats(realm: &mut Realm, server: usize) -> &AmbitStats {
    realm.server(server).resource()
}

#[test]
fn each_level_moves_a_coin_together_with_the_other_server() {
    let (mut realm, avatars) = facing(Realm::new(2));
    let takes: [fn(&mut Realm, NetId); 4] = [
        |realm, id| realm.act_on(0, id, Take::<LOW>),
        |realm, id| realm.act_on(0, id, Take::<MEDIUM>),
        |realm, id| realm.act_on(0, id, Take::<HIGH>),
        |realm, id| realm.act_on(0, id, Take::<EXACT>),
    ];
    for (joint, take) in (0..).zip(takes) {
        take(&mut realm, avatars[1]);
        assert_eq!(realm.outcome(0), Outcome::Confirmed);
        realm.run_for(ms(300));
        realm.assert_converges();
        assert_eq!(avatars.map(|id| realm.coins(id)), [COINS + joint + 1, COINS - joint - 1]);
        assert_eq!(stats(&mut realm, 0).joint_actions, u64::from(joint + 1));
        assert_eq!([0, 1].map(|n| stats(&mut realm, n).locked_keys), [0, 0]);
        assert!(realm.master(avatars[1]).contains::<Owned>());
    }
    realm.assert_no_errors();
}

#[test]
fn of_two_on_either_side_who_loot_one_chest_one_gets_it() {
    for head_start in 0..8 {
        let (mut realm, _) = facing(Realm::new(2));
        let chest = realm.spawn(1, (Persistent, at(10.0), Purse(50)));
        realm.assert_converges();
        realm.act_on(0, chest, Loot);
        realm.run_for(ms(20 * head_start));
        if realm.replica(1, chest).is_some() {
            realm.act_on(1, chest, Loot);
        }
        realm.run_for(ms(500));
        realm.assert_converges();
        let wins = [0, 1].map(|it| {
            realm.log(it).outcomes.iter().filter(|it| !matches!(it, Outcome::Rejected(_))).count()
        });
        assert_eq!(
            (wins[0] + wins[1], realm.total_coins(), realm.home(chest)),
            (1, 2 * COINS + 50, None)
        );
    }
}

#[test]
fn a_high_action_is_checked_against_the_master_and_not_the_replica() {
    let (mut realm, avatars) = facing(Realm::new(2));
    realm.engines.set_bus_faults(LinkConditions::default().with_round_trip(ms(300)), 0);
    realm.master(avatars[1]).insert(Purse(3));
    realm.act_on(0, avatars[1], Take::<HIGH>);
    assert_eq!(realm.outcome(0), Outcome::Rejected(Rejection::Changed("Purse".into())));
    realm.assert_converges();
}

#[test]
fn later_actions_wait_for_one_that_spans_servers() {
    let (mut realm, avatars) = facing(Realm::new(2));
    realm.act_on(0, avatars[1], Take::<MEDIUM>);
    realm.act(0, Count(1));
    realm.run_until(|realm| realm.master(avatars[0]).get::<Counted>().unwrap().0 == [1]);
    assert_eq!(realm.coins(avatars[0]), COINS + 1);
}

#[test]
fn a_system_cannot_undo_or_double_what_another_server_is_writing() {
    let mut realm = Realm::empty(Engines::in_process());
    // Two tills pass a coin to and fro in every frame.
    realm.extra = |app| {
        app.add_systems(
            Update,
            |mut tills: Query<&mut Purse, (With<Secret>, With<Owned>)>, mut flip: Local<bool>| {
                *flip = !*flip;
                if let [a, b] = &mut Vec::from_iter(&mut tills)[..] {
                    let (from, to) = if *flip { (a, b) } else { (b, a) };
                    (from.0, to.0) = (from.0 - 1, to.0 + 1);
                }
            },
        );
    };
    let (mut realm, avatars) = facing(realm.with_strips(2));
    let tills = [30.0, 40.0].map(|x| realm.spawn(1, (Persistent, at(x), Purse(500), Secret(0))));
    realm.run_for(ms(500));
    for _ in 0..20 {
        realm.act_on(0, tills[0], Take::<MEDIUM>);
        realm.run_for(ms(260));
    }
    realm.run_for(ms(500));
    assert_eq!((realm.coins(avatars[0]), realm.total_coins()), (COINS + 20, 2 * COINS + 1_000));
}

#[test]
fn an_exchange_locks_both_sides_and_ends_as_it_would_on_one_server() {
    let endings: [(fn(&mut Realm, NetId), _); 3] = [
        (|_, _| {}, Rejection::TimedOut),
        (|realm, id| _ = realm.master(id).insert(Purse(COINS + 1)), Rejection::Overwritten),
        (
            |realm, _| super::realm::run(&mut realm.clients[1], |it| it.disconnect()),
            Rejection::PartyLeft,
        ),
    ];
    for (interfere, rejection) in endings {
        let (mut realm, avatars) = facing(Realm::new(2));
        realm.log(1).ignores = true;
        realm.act_on(0, avatars[1], Take::<EXACT>);
        realm.run_for(ms(500));
        realm.act_on(1, avatars[0], Take::<MEDIUM>);
        assert_eq!(realm.outcome(1), Outcome::Rejected(Rejection::Locked));
        interfere(&mut realm, avatars[1]);
        assert_eq!(realm.outcome(0), Outcome::Rejected(rejection));
        realm.run_for(ms(300));
        assert_eq!([0, 1].map(|n| stats(&mut realm, n).locked_keys), [0, 0]);
        assert_eq!(realm.coins(avatars[0]), COINS);
    }
    let (mut realm, avatars) = facing(Realm::new(2));
    realm.log(1).declines = true;
    realm.act_on(0, avatars[1], Take::<EXACT>);
    assert_eq!(realm.outcome(0), Outcome::Rejected(Rejection::Declined));
}

#[test]
fn nobody_on_any_server_hears_of_an_exact_action_before_it_is_stored() {
    let (mut realm, avatars) = facing(Realm::new(2));
    let onlooker = realm.join(1, 30.0);
    realm.assert_converges();
    realm.act_on(0, avatars[1], Take::<EXACT>);
    realm.run_until(|realm| realm.coins(avatars[0]) > COINS);
    realm.node(0).cuts.worker.is_stalled = true;
    realm.run_for(ms(900));
    assert_eq!(realm.log(0).outcomes, []);
    for client in [0, 1, onlooker] {
        assert_eq!(avatars.map(|id| realm.seen(client, id)), [Some(Purse(COINS)); 2]);
    }
    realm.node(0).cuts.worker.is_stalled = false;
    assert_eq!(realm.outcome(0), Outcome::Confirmed);
    realm.assert_converges();
}

#[test]
fn an_action_that_clients_evaluate_falls_back_at_a_border() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.extra = |app| _ = app.add_action_with::<Take<MEDIUM>>(Evaluation::Client);
    let (mut realm, avatars) = facing(realm.with_strips(2));
    let own = realm.spawn(0, (Replicated, at(-10.0), Purse(5)));
    realm.assert_converges();
    for target in [own, avatars[1], own] {
        realm.act_on(0, target, Take::<MEDIUM>);
    }
    realm.run_for(ms(500));
    realm.assert_converges();
    assert_eq!(realm.log(0).outcomes, [const { Outcome::Confirmed }; 3]);
    assert_eq!((stats(&mut realm, 0).closures, stats(&mut realm, 0).joint_actions), (2, 1));
    assert_eq!(realm.coins(avatars[0]), COINS + 3);
}

#[test]
fn a_queued_action_never_writes_to_a_replica_that_has_come_since() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.extra = |app| _ = app.add_action_with::<Take<MEDIUM>>(Evaluation::Client);
    realm.link = LinkConditions::default().with_round_trip(ms(400));
    let (mut realm, _) = facing(realm.with_strips(2));
    let chest = realm.spawn(1, (Replicated, at(30.0), Purse(5)));
    realm.run_for(ms(2_000));
    realm.master(chest).insert(Layer(1));
    realm.act_on(0, chest, Take::<MEDIUM>);
    realm.run_until(|realm| stats(realm, 0).actions_queued == 1);
    realm.master(chest).remove::<Layer>();
    assert!(matches!(realm.outcome(0), Outcome::Rejected(_)));
    assert_eq!(realm.total_coins(), 2 * COINS + 5);
}

#[test]
fn with_the_bus_down_an_action_is_refused_aloud_and_leaves_no_lock() {
    for frames in 0..8 {
        let (mut realm, avatars) = facing(Realm::new(2));
        realm.act_on(0, avatars[1], Take::<MEDIUM>);
        realm.run_for(ms(20 * frames));
        realm.isolate(1, true);
        let outcome = realm.outcome(0);
        realm.run_for(ms(700));
        assert_eq!((realm.total_coins(), stats(&mut realm, 1).locked_keys), (2 * COINS, 0));
        let is_applied = realm.coins(avatars[0]) > COINS;
        assert_eq!(
            outcome,
            if is_applied { Outcome::Confirmed } else { Outcome::Rejected(Rejection::Unreachable) }
        );
        realm.isolate(1, false);
        realm.run_for(ms(500));
        realm.assert_converges();
        assert_eq!(stats(&mut realm, 1).locked_keys, 0);
    }
}
