//! Servers that die, pause, are cut off, or leave.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{
    actions::facing,
    game::*,
    harness::{TestCluster, run},
    ms,
};
use crate::prelude::*;

#[test]
fn a_dead_server_is_taken_over_and_its_clients_follow_by_themselves() {
    for has_tokens in [true, false] {
        let mut cluster = TestCluster::empty(Engines::in_process());
        cluster.key.take_if(|_| !has_tokens);
        let (mut cluster, avatars) = facing(cluster.with_strips(3));
        let chest = cluster.spawn(1, (Persistent, at(700.0), Purse(9), Secret(4)));
        cluster.act(1, Count(0));
        cluster.run_for(ms(500));
        let replica = cluster.replica(1, avatars[1]);

        cluster.servers[1] = None;
        cluster.act(1, Count(1));
        let took = cluster.run_until(|cluster| cluster.log(1).counts.len() == 2);
        assert!(took < ms(4_000), "{took:?}");
        cluster.assert_converges();
        assert_eq!(cluster.master(avatars[1]).get(), Some(&Counted(vec![0, 1])));
        assert_eq!((cluster.coins(chest), cluster.master(chest).get()), (9, Some(&Secret(4))));
        assert_eq!((cluster.replica(1, avatars[1]), cluster.log(1).disconnected), (replica, 0));
        assert_eq!((cluster.status(0).servers.len(), cluster.log(1).reconnected), (2, 1));
        let logs = [0, 2].map(|n| {
            let log = cluster.server(n).resource::<Log>();
            (log.joined, log.resumed)
        });
        assert_eq!((logs[0].0 + logs[1].0, logs[0].1 + logs[1].1), (2, 1), "{logs:?}");
        cluster.assert_no_errors();
    }
}

#[test]
fn a_pending_action_is_applied_once_whichever_server_the_new_token_names() {
    for server in 0..2 {
        let mut cluster = TestCluster::new(2);
        let client = cluster.join(1, 200.0);
        let avatar = cluster.avatar(client);
        let broken = LinkConditions::default().with_loss(1.0);
        cluster.client(client).resource_mut::<SimulatedLink>().conditions = broken;
        cluster.act(client, Count(0));
        cluster.run_until(|cluster| cluster.log(client).disconnected == 1);

        cluster.client(client).resource_mut::<SimulatedLink>().conditions = default();
        cluster.dial(client, server);
        cluster.run_for(ms(2_000));
        let outcomes = &cluster.log(client).counts;
        assert!(
            matches!(outcomes[..], [(0, Outcome::Confirmed | Outcome::Corrected)]),
            "{outcomes:?}"
        );
        assert_eq!(cluster.master(avatar).get(), Some(&Counted(vec![0])));
    }
}

#[test]
fn whichever_server_dies_in_whichever_frame_no_half_of_an_action_is_kept() {
    for (victim, frames) in (0..2).flat_map(|victim| (0..18).map(move |frames| (victim, frames))) {
        let (mut cluster, avatars) = facing(TestCluster::new(2));
        let chest = cluster.spawn(1, (Persistent, at(10.0), Purse(50)));
        cluster.run_for(ms(400));
        // The second depends on the first, which is stored by the other server.
        cluster.act_on(1, chest, Loot);
        cluster.act_on(0, avatars[1], Take::<EXACT>);
        cluster.run_for(ms(20 * frames));
        cluster.servers[victim] = None;
        let outcome = cluster.outcome(0);
        cluster.run_until(|cluster| cluster.changes(victim) == 1);
        cluster.assert_converges();
        let case = format!("server {victim} after {frames} frames: {outcome:?}");
        assert_eq!(cluster.total_coins(), 2 * COINS + 50, "{case}");
        assert_eq!(
            cluster.coins(avatars[0]) > COINS,
            !matches!(outcome, Outcome::Rejected(_)),
            "{case}"
        );
        assert_eq!(cluster.server(1 - victim).resource::<AmbitStats>().locked_keys, 0, "{case}");
    }
}

#[test]
fn whichever_server_dies_in_whichever_frame_of_a_handoff_there_is_one_master() {
    for (victim, frames) in
        (0..2).flat_map(|victim| (0..24).step_by(2).map(move |frames| (victim, frames)))
    {
        let mut cluster = TestCluster::new(3);
        let client = cluster.join(0, -1.0);
        let avatar = cluster.avatar(client);
        cluster.run_for(ms(400));
        cluster.act(client, Walk(Vec3::X * 30.0));
        cluster.run_for(ms(140));
        for number in 0..30 {
            cluster.servers[victim].take_if(|_| number == frames);
            cluster.act(client, Count(number));
            cluster.step();
        }
        cluster.run_for(ms(4_000));
        cluster.assert_converges();
        let case = format!("server {victim} after {frames}");
        let counted = cluster.master(avatar).get::<Counted>().unwrap().0.clone();
        assert!(
            counted.is_sorted_by(|a, b| a < b) && counted.ends_with(&[29]),
            "{case}: {counted:?}"
        );
        assert_eq!(
            (cluster.log(client).counts.len(), cluster.log(client).disconnected),
            (30, 0),
            "{case}"
        );
        assert_eq!(cluster.masters().len(), 1, "{case}");
    }
}

#[test]
fn a_server_that_wakes_from_a_pause_stores_nothing_and_can_join_again() {
    for is_isolated in [false, true] {
        let (mut cluster, avatars) = facing(TestCluster::new(2));
        let stale = cluster.master(avatars[1]).id();
        cluster.isolate(1, is_isolated);
        cluster.paused = vec![1];
        cluster.zombies = vec![1];
        cluster.run_until(|cluster| cluster.changes(1) == 1);
        cluster.server(1).entity_mut(stale).insert(Purse(999));
        cluster.paused.clear();
        cluster.run_until(|cluster| *cluster.server(1).resource::<Role>() == Role::Idle);
        assert!(
            cluster
                .server(1)
                .resource::<Log>()
                .errors
                .iter()
                .all(|error| error.contains("fenced out"))
        );
        assert_eq!(cluster.server(1).resource::<Log>().errors.len(), 2);

        let listen = cluster.listen();
        run(cluster.servers[1].as_mut().unwrap(), |commands| commands.listen(listen));
        cluster.zombies.clear();
        cluster.run_for(ms(2_000));
        cluster.servers[0] = None;
        cluster.run_for(ms(4_000));
        cluster.assert_converges();
        assert_eq!(avatars.map(|id| cluster.coins(id)), [COINS; 2]);
    }
}

#[test]
fn a_server_that_reaches_only_its_clients_lets_go_of_them() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    cluster.isolate(1, true);
    cluster.worker(1).is_stalled = true;
    cluster.zombies = vec![1];
    let took = cluster.run_until(|cluster| cluster.changes(1) == 1);
    assert!(took < ms(5_000), "{took:?}");
    cluster.assert_converges();
    assert_eq!(cluster.home(avatars[1]), Some(0));
}

#[test]
fn an_outage_of_the_store_fences_nobody_out() {
    let (mut cluster, avatars) = facing(TestCluster::new(3));
    for n in 0..3 {
        cluster.worker(n).is_stalled = true;
    }
    cluster.act(0, Walk(Vec3::X * 40.0));
    cluster.run_for(ms(7_000));
    cluster.act_on(0, avatars[1], Take::<EXACT>);
    assert_eq!(cluster.outcome(0), Outcome::Rejected(Rejection::NotStored));
    for n in 0..3 {
        cluster.worker(n).is_stalled = false;
        cluster.run_for(ms(300));
    }
    cluster.run_for(ms(3_000));
    cluster.assert_converges();
    assert_eq!((cluster.serving().len(), cluster.home(avatars[0])), (3, Some(1)));
}

#[test]
fn a_leaving_server_hands_on_a_player_who_always_has_an_exchange_open() {
    for seed in 0..4 {
        let mut cluster = TestCluster::new(2);
        cluster.seed = seed;
        cluster.link = LinkConditions::default().with_round_trip(ms(200)).with_loss(0.1);
        let client = cluster.join(1, 300.0);
        let avatar = cluster.avatar(client);
        let hoard = cluster.spawn(1, (Persistent, at(310.0), Purse(10_000)));
        cluster.run_until(|cluster| cluster.replica(client, hoard).is_some());
        let start = cluster.now;
        let mut submitted = 0;
        while *cluster.server(1).resource::<Role>() != Role::Idle {
            if let Some(hoard) = cluster.replica(client, hoard) {
                cluster.act(client, Take::<EXACT>(hoard));
                submitted += 1;
            }
            cluster.step();
            if cluster.now - start == ms(1_000) {
                cluster.status(1).leave();
            }
        }
        assert!(cluster.now - start < ms(12_000), "seed {seed}: {:?}", cluster.now - start);
        cluster.run_until(|cluster| cluster.log(client).outcomes.len() == submitted);
        cluster.assert_no_errors();
        let log = cluster.log(client);
        assert_eq!((log.reconnected, log.disconnected), (0, 0), "seed {seed}");
        let taken =
            log.outcomes.iter().filter(|outcome| !matches!(outcome, Outcome::Rejected(_))).count();
        assert_eq!(cluster.coins(avatar), COINS + taken as u32, "seed {seed}");
    }
}

#[test]
fn a_leaving_server_calls_off_an_exchange_that_nobody_confirms() {
    let mut cluster = TestCluster::new(2);
    cluster.server(1).resource_mut::<AmbitSettings>().exchange_timeout = ms(60_000);
    let client = cluster.join(1, 300.0);
    let hoard = cluster.spawn(1, (Persistent, at(310.0), Purse(1)));
    cluster.run_until(|cluster| cluster.replica(client, hoard).is_some());
    cluster.log(client).ignores = true;
    cluster.act_on(client, hoard, Take::<EXACT>);
    cluster.run_for(ms(200));
    cluster.status(1).leave();
    cluster.run_for(ms(13_000));
    assert_eq!(*cluster.server(1).resource::<Role>(), Role::Idle);
    assert_eq!(cluster.outcome(client), Outcome::Rejected(Rejection::PartyLeft));
    assert_eq!((cluster.changes(client), cluster.log(client).reconnected), (1, 0));
    cluster.assert_no_errors();
}

#[test]
fn a_server_that_gives_up_handing_on_says_so() {
    let mut cluster = TestCluster::new(2);
    let chest = cluster.spawn(1, (Persistent, at(300.0), Purse(9)));
    // A handoff starts again when its hierarchy changes, so this one never ends.
    let master = cluster.master(chest).id();
    cluster.master(chest).observe(move |_: On<HandingOff>, mut commands: Commands| {
        commands.entity(master).despawn_children().with_child(Replicated);
    });
    cluster.status(1).leave();
    cluster.run_for(ms(28_000));
    let error = ClusterError::LeaveTimedOut { players: 0, masters: 2 };
    assert_eq!(cluster.server(1).resource::<Log>().errors, [error.to_string()]);
    assert_eq!((cluster.home(chest), cluster.coins(chest)), (Some(0), 9));
}

#[test]
fn a_client_on_a_slow_link_fails_over_to_its_only_fallback() {
    // While it is being handed on too, when its fallback servers are those of the next server.
    for crosses in [false, true] {
        let mut cluster = TestCluster::new(2);
        cluster.link = LinkConditions::default().with_round_trip(ms(800));
        let client = cluster.join(1, 20.0);
        let avatar = cluster.avatar(client);
        cluster.run_for(ms(2_000));
        if crosses {
            cluster.master(avatar).insert(at(-20.0));
            cluster.run_for(ms(300));
        }
        cluster.servers[1] = None;
        cluster.run_for(ms(12_000));
        let log = cluster.log(client);
        assert_eq!((log.reconnected, log.disconnected), (1, 0), "{crosses}");
        assert_eq!(cluster.home(avatar), Some(0));
    }
}

#[test]
fn a_server_leaves_or_is_replaced_and_no_player_notices() {
    for (is_replaced, placement) in
        [(false, Placement::Regions), (true, Placement::Regions), (false, Placement::RoundRobin)]
    {
        let mut cluster = TestCluster::empty(Engines::in_process());
        cluster.settings.placement = placement;
        for name in ["west", "east"] {
            cluster.settings.name = Some(name.into());
            cluster.start_server();
        }
        cluster.run_for(ms(600));
        let things = [
            cluster.spawn(1, (Replicated, at(30.0), Purse(1))),
            cluster.spawn(1, (Replicated, Purse(2))),
        ];
        let (mut cluster, _) = facing(cluster);
        cluster.join(1, 40.0);
        let absent = cluster.join(1, 700.0);
        let parked = cluster.avatar(absent);
        run(&mut cluster.clients[absent], |commands| commands.disconnect());
        let absentee = cluster.clients.pop().unwrap();
        cluster.run_for(ms(500));

        let successor = if is_replaced { cluster.start_server() } else { 0 };
        cluster.status(1).wants_to_leave = !is_replaced;
        let mut number = 0;
        cluster.run_until(|cluster| {
            number += 1;
            for client in 0..3 {
                cluster.act(client, Count(number));
            }
            *cluster.server(1).resource::<Role>() == Role::Idle
        });
        cluster.run_for(ms(1_000));
        cluster.assert_converges();
        assert_eq!(things.map(|id| cluster.home(id)), [Some(successor); 2]);
        for client in 0..3 {
            let log = cluster.log(client);
            assert_eq!((log.disconnected, log.replicas_lost), (0, 0));
            assert!(
                log.counts
                    .iter()
                    .map(|count| (count.0, count.1.clone()))
                    .eq((1..=number).map(|number| (number, Outcome::Confirmed)))
            );
        }
        cluster.clients.push(absentee);
        cluster.dial(absent, 0);
        cluster.run_until(|cluster| cluster.try_avatar(absent) == Some(parked));
        assert!(number < 200, "it took {number} frames");
        cluster.assert_no_errors();
    }
}
