//! Actions whose footprints span servers.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{game::*, harness::TestCluster, ms};
use crate::prelude::*;

/// Two clients that face each other across a border, and their avatars.
pub fn facing(mut cluster: TestCluster) -> (TestCluster, [NetId; 2]) {
    let clients = [cluster.join(0, -20.0), cluster.join(1, 20.0)];
    cluster.assert_converges();
    let avatars = clients.map(|client| cluster.avatar(client));
    (cluster, avatars)
}

fn stats(cluster: &mut TestCluster, server: usize) -> &AmbitStats {
    cluster.server(server).resource()
}

#[test]
fn each_level_moves_a_coin_together_with_the_other_server() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    let takes: [fn(&mut TestCluster, NetId); 4] = [
        |cluster, id| cluster.act_on(0, id, Take::<LOW>),
        |cluster, id| cluster.act_on(0, id, Take::<MEDIUM>),
        |cluster, id| cluster.act_on(0, id, Take::<HIGH>),
        |cluster, id| cluster.act_on(0, id, Take::<EXACT>),
    ];
    for (cross_server, take) in (0..).zip(takes) {
        take(&mut cluster, avatars[1]);
        assert_eq!(cluster.outcome(0), Outcome::Confirmed);
        cluster.run_for(ms(300));
        cluster.assert_converges();
        assert_eq!(
            avatars.map(|id| cluster.coins(id)),
            [COINS + cross_server + 1, COINS - cross_server - 1]
        );
        assert_eq!(stats(&mut cluster, 0).joint_actions, u64::from(cross_server + 1));
        assert_eq!([0, 1].map(|n| stats(&mut cluster, n).locked_keys), [0, 0]);
        assert!(cluster.master(avatars[1]).contains::<Owned>());
    }
    cluster.assert_no_errors();
}

#[test]
fn of_two_on_either_side_who_loot_one_chest_one_gets_it() {
    for head_start in 0..8 {
        let (mut cluster, _) = facing(TestCluster::new(2));
        let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(50)));
        cluster.assert_converges();
        cluster.act_on(0, chest, Loot);
        cluster.run_for(ms(20 * head_start));
        if cluster.replica(1, chest).is_some() {
            cluster.act_on(1, chest, Loot);
        }
        cluster.run_for(ms(500));
        cluster.assert_converges();
        let wins = [0, 1].map(|client| {
            cluster
                .log(client)
                .outcomes
                .iter()
                .filter(|outcome| !matches!(outcome, Outcome::Rejected(_)))
                .count()
        });
        assert_eq!(
            (wins[0] + wins[1], cluster.total_coins(), cluster.home(chest)),
            (1, 2 * COINS + 50, None)
        );
    }
}

#[test]
fn a_high_action_is_checked_against_the_master_and_not_the_replica() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    cluster.engines.set_bus_faults(LinkConditions::default().with_round_trip(ms(300)), 0);
    cluster.master(avatars[1]).insert(Purse(3));
    cluster.act_on(0, avatars[1], Take::<HIGH>);
    assert_eq!(cluster.outcome(0), Outcome::Rejected(Rejection::Changed("Purse".into())));
    cluster.assert_converges();
}

#[test]
fn later_actions_wait_for_one_that_spans_servers() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    cluster.act_on(0, avatars[1], Take::<MEDIUM>);
    cluster.act(0, Count(1));
    cluster.run_until(|cluster| cluster.master(avatars[0]).get::<Counted>().unwrap().0 == [1]);
    assert_eq!(cluster.coins(avatars[0]), COINS + 1);
}

#[test]
fn a_system_cannot_undo_or_double_what_another_server_is_writing() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    // Two tills pass a coin to and fro in every frame.
    cluster.extra = |app| {
        app.add_systems(
            Update,
            |mut tills: Query<&mut Purse, (With<Secret>, With<Owned>)>, mut flip: Local<bool>| {
                *flip = !*flip;
                if let [a, b] = &mut Vec::from_iter(&mut tills)[..] {
                    let (from, to) = if *flip { (a, b) } else { (b, a) };
                    from.0 -= 1;
                    to.0 += 1;
                }
            },
        );
    };
    let (mut cluster, avatars) = facing(cluster.with_strips(2));
    let tills = [30.0, 40.0].map(|x| cluster.spawn(1, (Persistent, at(x), Purse(500), Secret(0))));
    cluster.run_for(ms(500));
    for _ in 0..20 {
        cluster.act_on(0, tills[0], Take::<MEDIUM>);
        cluster.run_for(ms(260));
    }
    cluster.run_for(ms(500));
    assert_eq!((cluster.coins(avatars[0]), cluster.total_coins()), (COINS + 20, 2 * COINS + 1_000));
}

#[test]
fn an_exchange_locks_both_sides_and_ends_as_it_would_on_one_server() {
    let endings: [(fn(&mut TestCluster, NetId), _); 3] = [
        (|_, _| {}, Rejection::TimedOut),
        (|cluster, id| _ = cluster.master(id).insert(Purse(COINS + 1)), Rejection::Overwritten),
        (
            |cluster, _| {
                super::harness::run(&mut cluster.clients[1], |commands| commands.disconnect())
            },
            Rejection::PartyLeft,
        ),
    ];
    for (interfere, rejection) in endings {
        let (mut cluster, avatars) = facing(TestCluster::new(2));
        cluster.log(1).ignores = true;
        cluster.act_on(0, avatars[1], Take::<EXACT>);
        cluster.run_for(ms(500));
        cluster.act_on(1, avatars[0], Take::<MEDIUM>);
        assert_eq!(cluster.outcome(1), Outcome::Rejected(Rejection::Locked));
        interfere(&mut cluster, avatars[1]);
        assert_eq!(cluster.outcome(0), Outcome::Rejected(rejection));
        cluster.run_for(ms(300));
        assert_eq!([0, 1].map(|n| stats(&mut cluster, n).locked_keys), [0, 0]);
        assert_eq!(cluster.coins(avatars[0]), COINS);
    }
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    cluster.log(1).declines = true;
    cluster.act_on(0, avatars[1], Take::<EXACT>);
    assert_eq!(cluster.outcome(0), Outcome::Rejected(Rejection::Declined));
}

#[test]
fn nobody_on_any_server_hears_of_an_exact_action_before_it_is_stored() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    let onlooker = cluster.join(1, 30.0);
    cluster.assert_converges();
    cluster.act_on(0, avatars[1], Take::<EXACT>);
    cluster.run_until(|cluster| cluster.coins(avatars[0]) > COINS);
    cluster.worker(0).is_stalled = true;
    cluster.run_for(ms(900));
    assert_eq!(cluster.log(0).outcomes, []);
    for client in [0, 1, onlooker] {
        assert_eq!(avatars.map(|id| cluster.seen(client, id)), [Some(Purse(COINS)); 2]);
    }
    cluster.worker(0).is_stalled = false;
    assert_eq!(cluster.outcome(0), Outcome::Confirmed);
    cluster.assert_converges();
}

#[test]
fn an_action_that_clients_evaluate_falls_back_at_a_border() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = |app| _ = app.add_action_with::<Take<MEDIUM>>(Evaluation::Client);
    let (mut cluster, avatars) = facing(cluster.with_strips(2));
    let own = cluster.spawn(0, (Replicated, at(-10.0), Purse(5)));
    cluster.assert_converges();
    for target in [own, avatars[1], own] {
        cluster.act_on(0, target, Take::<MEDIUM>);
    }
    cluster.run_for(ms(500));
    cluster.assert_converges();
    assert_eq!(cluster.log(0).outcomes, [const { Outcome::Confirmed }; 3]);
    assert_eq!((stats(&mut cluster, 0).closures, stats(&mut cluster, 0).joint_actions), (2, 1));
    assert_eq!(cluster.coins(avatars[0]), COINS + 3);
}

#[test]
fn a_queued_action_never_writes_to_a_replica_that_has_come_since() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = |app| _ = app.add_action_with::<Take<MEDIUM>>(Evaluation::Client);
    cluster.link = LinkConditions::default().with_round_trip(ms(400));
    let (mut cluster, _) = facing(cluster.with_strips(2));
    let chest = cluster.spawn(1, (Replicated, at(30.0), Purse(5)));
    cluster.run_for(ms(2_000));
    cluster.master(chest).insert(Layer(1));
    cluster.act_on(0, chest, Take::<MEDIUM>);
    cluster.run_until(|cluster| stats(cluster, 0).actions_queued == 1);
    cluster.master(chest).remove::<Layer>();
    assert!(matches!(cluster.outcome(0), Outcome::Rejected(_)));
    assert_eq!(cluster.total_coins(), 2 * COINS + 5);
}

#[test]
fn with_the_bus_down_an_action_is_refused_aloud_and_leaves_no_lock() {
    for frames in 0..8 {
        let (mut cluster, avatars) = facing(TestCluster::new(2));
        cluster.act_on(0, avatars[1], Take::<MEDIUM>);
        cluster.run_for(ms(20 * frames));
        cluster.isolate(1, true);
        let outcome = cluster.outcome(0);
        cluster.run_for(ms(700));
        assert_eq!((cluster.total_coins(), stats(&mut cluster, 1).locked_keys), (2 * COINS, 0));
        let is_applied = cluster.coins(avatars[0]) > COINS;
        assert_eq!(
            outcome,
            if is_applied { Outcome::Confirmed } else { Outcome::Rejected(Rejection::Unreachable) }
        );
        cluster.isolate(1, false);
        cluster.run_for(ms(500));
        cluster.assert_converges();
        assert_eq!(stats(&mut cluster, 1).locked_keys, 0);
    }
}
