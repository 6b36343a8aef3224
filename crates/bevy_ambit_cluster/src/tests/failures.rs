//! Servers that die, pause, are cut off, or leave.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{
    actions::facing,
    game::*,
    ms,
    realm::{Realm, run},
};
use crate::prelude::*;

#[test]
fn a_dead_server_is_taken_over_and_its_clients_follow_by_themselves() {
    for has_tokens in [true, false] {
        let mut realm = Realm::empty(Engines::in_process());
        realm.key.take_if(|_| !has_tokens);
        let (mut realm, avatars) = facing(realm.with_strips(3));
        let chest = realm.spawn(1, (Persistent, at(700.0), Purse(9), Secret(4)));
        realm.act(1, Count(0));
        realm.run_for(ms(500));
        let replica = realm.replica(1, avatars[1]);

        realm.servers[1] = None;
        realm.act(1, Count(1));
        let took = realm.run_until(|realm| realm.log(1).counts.len() == 2);
        assert!(took < ms(4_000), "{took:?}");
        realm.assert_converges();
        assert_eq!(realm.master(avatars[1]).get(), Some(&Counted(vec![0, 1])));
        assert_eq!((realm.coins(chest), realm.master(chest).get()), (9, Some(&Secret(4))));
        assert_eq!((realm.replica(1, avatars[1]), realm.log(1).disconnected), (replica, 0));
        assert_eq!((realm.cluster(0).servers.len(), realm.log(1).reconnected), (2, 1));
        let logs = [0, 2].map(|n| {
            let log = realm.server(n).resource::<Log>();
            (log.joined, log.resumed)
        });
        assert_eq!((logs[0].0 + logs[1].0, logs[0].1 + logs[1].1), (2, 1), "{logs:?}");
        realm.assert_no_errors();
    }
}

#[test]
fn a_pending_action_is_applied_once_whichever_server_the_new_token_names() {
    for server in 0..2 {
        let mut realm = Realm::new(2);
        let client = realm.join(1, 200.0);
        let avatar = realm.avatar(client);
        let cut = LinkConditions::default().with_loss(1.0);
        realm.client(client).resource_mut::<SimulatedLink>().conditions = cut;
        realm.act(client, Count(0));
        realm.run_until(|realm| realm.log(client).disconnected == 1);

        realm.client(client).resource_mut::<SimulatedLink>().conditions = default();
        realm.dial(client, server);
        realm.run_for(ms(2_000));
        let outcomes = &realm.log(client).counts;
        assert!(
            matches!(outcomes[..], [(0, Outcome::Confirmed | Outcome::Corrected)]),
            "{outcomes:?}"
        );
        assert_eq!(realm.master(avatar).get(), Some(&Counted(vec![0])));
    }
}

#[test]
fn whichever_server_dies_in_whichever_frame_no_half_of_an_action_is_kept() {
    for (victim, frames) in (0..2).flat_map(|victim| (0..18).map(move |frames| (victim, frames))) {
        let (mut realm, avatars) = facing(Realm::new(2));
        let chest = realm.spawn(1, (Persistent, at(10.0), Purse(50)));
        realm.run_for(ms(400));
        // The second depends on the first, which is stored by the other server.
        realm.act_on(1, chest, Loot);
        realm.act_on(0, avatars[1], Take::<EXACT>);
        realm.run_for(ms(20 * frames));
        realm.servers[victim] = None;
        let outcome = realm.outcome(0);
        realm.run_until(|realm| realm.changes(victim) == 1);
        realm.assert_converges();
        let case = format!("server {victim} after {frames} frames: {outcome:?}");
        assert_eq!(realm.total_coins(), 2 * COINS + 50, "{case}");
        assert_eq!(
            realm.coins(avatars[0]) > COINS,
            !matches!(outcome, Outcome::Rejected(_)),
            "{case}"
        );
        assert_eq!(realm.server(1 - victim).resource::<AmbitStats>().locked_keys, 0, "{case}");
    }
}

#[test]
fn whichever_server_dies_in_whichever_frame_of_a_handoff_there_is_one_master() {
    for (victim, frames) in
        (0..2).flat_map(|victim| (0..24).step_by(2).map(move |frames| (victim, frames)))
    {
        let mut realm = Realm::new(3);
        let client = realm.join(0, -1.0);
        let avatar = realm.avatar(client);
        realm.run_for(ms(400));
        realm.act(client, Walk(Vec3::X * 30.0));
        realm.run_for(ms(140));
        for number in 0..30 {
            realm.servers[victim].take_if(|_| number == frames);
            realm.act(client, Count(number));
            realm.step();
        }
        realm.run_for(ms(4_000));
        realm.assert_converges();
        let (case, counted) = (
            format!("server {victim} after {frames}"),
            realm.master(avatar).get::<Counted>().unwrap().0.clone(),
        );
        assert!(
            counted.is_sorted_by(|a, b| a < b) && counted.ends_with(&[29]),
            "{case}: {counted:?}"
        );
        assert_eq!(
            (realm.log(client).counts.len(), realm.log(client).disconnected),
            (30, 0),
            "{case}"
        );
        assert_eq!(realm.masters().len(), 1, "{case}");
    }
}

#[test]
fn a_server_that_wakes_from_a_pause_stores_nothing_and_can_join_again() {
    for is_isolated in [false, true] {
        let (mut realm, avatars) = facing(Realm::new(2));
        let stale = realm.master(avatars[1]).id();
        realm.isolate(1, is_isolated);
        (realm.paused, realm.deluded) = (vec![1], vec![1]);
        realm.run_until(|realm| realm.changes(1) == 1);
        realm.server(1).entity_mut(stale).insert(Purse(999));
        realm.paused.clear();
        realm.run_until(|realm| *realm.server(1).resource::<Role>() == Role::Idle);
        assert!(
            realm.server(1).resource::<Log>().errors.iter().all(|it| it.contains("fenced out"))
        );
        assert_eq!(realm.server(1).resource::<Log>().errors.len(), 2);

        let listen = realm.listen();
        run(realm.servers[1].as_mut().unwrap(), |commands| commands.listen(listen));
        realm.deluded.clear();
        realm.run_for(ms(2_000));
        realm.servers[0] = None;
        realm.run_for(ms(4_000));
        realm.assert_converges();
        assert_eq!(avatars.map(|id| realm.coins(id)), [COINS; 2]);
    }
}

#[test]
fn a_server_that_reaches_only_its_clients_lets_go_of_them() {
    let (mut realm, avatars) = facing(Realm::new(2));
    realm.isolate(1, true);
    (realm.node(1).cuts.worker.is_stalled, realm.deluded) = (true, vec![1]);
    let took = realm.run_until(|realm| realm.changes(1) == 1);
    assert!(took < ms(5_000), "{took:?}");
    realm.assert_converges();
    assert_eq!(realm.home(avatars[1]), Some(0));
}

#[test]
fn an_outage_of_the_store_fences_nobody_out() {
    let (mut realm, avatars) = facing(Realm::new(3));
    (0..3).for_each(|n| realm.node(n).cuts.worker.is_stalled = true);
    realm.act(0, Walk(Vec3::X * 40.0));
    realm.run_for(ms(7_000));
    realm.act_on(0, avatars[1], Take::<EXACT>);
    assert_eq!(realm.outcome(0), Outcome::Rejected(Rejection::NotStored));
    for n in 0..3 {
        realm.node(n).cuts.worker.is_stalled = false;
        realm.run_for(ms(300));
    }
    realm.run_for(ms(3_000));
    realm.assert_converges();
    assert_eq!((realm.serving().len(), realm.home(avatars[0])), (3, Some(1)));
}

#[test]
fn a_leaving_server_hands_on_a_player_who_always_has_an_exchange_open() {
    for seed in 0..4 {
        let mut realm = Realm::new(2);
        realm.seed = seed;
        realm.link = LinkConditions::default().with_round_trip(ms(200)).with_loss(0.1);
        let client = realm.join(1, 300.0);
        let avatar = realm.avatar(client);
        let hoard = realm.spawn(1, (Persistent, at(310.0), Purse(10_000)));
        realm.run_until(|realm| realm.replica(client, hoard).is_some());
        let (start, mut submitted) = (realm.now, 0);
        while *realm.server(1).resource::<Role>() != Role::Idle {
            if let Some(hoard) = realm.replica(client, hoard) {
                realm.act(client, Take::<EXACT>(hoard));
                submitted += 1;
            }
            realm.step();
            if realm.now - start == ms(1_000) {
                realm.cluster(1).leave();
            }
        }
        assert!(realm.now - start < ms(12_000), "seed {seed}: {:?}", realm.now - start);
        realm.run_until(|realm| realm.log(client).outcomes.len() == submitted);
        realm.assert_no_errors();
        let log = realm.log(client);
        assert_eq!((log.reconnected, log.disconnected), (0, 0), "seed {seed}");
        let taken = log.outcomes.iter().filter(|it| !matches!(it, Outcome::Rejected(_))).count();
        assert_eq!(realm.coins(avatar), COINS + taken as u32, "seed {seed}");
    }
}

#[test]
fn a_leaving_server_calls_off_an_exchange_that_nobody_confirms() {
    let mut realm = Realm::new(2);
    realm.server(1).resource_mut::<AmbitSettings>().exchange_timeout = ms(60_000);
    let client = realm.join(1, 300.0);
    let hoard = realm.spawn(1, (Persistent, at(310.0), Purse(1)));
    realm.run_until(|realm| realm.replica(client, hoard).is_some());
    realm.log(client).ignores = true;
    realm.act_on(client, hoard, Take::<EXACT>);
    realm.run_for(ms(200));
    realm.cluster(1).leave();
    realm.run_for(ms(13_000));
    assert_eq!(*realm.server(1).resource::<Role>(), Role::Idle);
    assert_eq!(realm.outcome(client), Outcome::Rejected(Rejection::PartyLeft));
    assert_eq!((realm.changes(client), realm.log(client).reconnected), (1, 0));
    realm.assert_no_errors();
}

#[test]
fn a_server_that_gives_up_handing_on_says_so() {
    let mut realm = Realm::new(2);
    let chest = realm.spawn(1, (Persistent, at(300.0), Purse(9)));
    // A handoff starts again when its hierarchy changes, so this one never ends.
    let master = realm.master(chest).id();
    realm.master(chest).observe(move |_: On<HandingOff>, mut commands: Commands| {
        commands.entity(master).despawn_children().with_child(Replicated);
    });
    realm.cluster(1).leave();
    realm.run_for(ms(28_000));
    let error = ClusterError::LeaveTimedOut { players: 0, masters: 2 };
    assert_eq!(realm.server(1).resource::<Log>().errors, [error.to_string()]);
    assert_eq!((realm.home(chest), realm.coins(chest)), (Some(0), 9));
}

#[test]
fn a_client_on_a_slow_link_fails_over_to_its_only_spare() {
    // While it is being handed on too, when its spares are those of the next server.
    for crosses in [false, true] {
        let mut realm = Realm::new(2);
        realm.link = LinkConditions::default().with_round_trip(ms(800));
        let client = realm.join(1, 20.0);
        let avatar = realm.avatar(client);
        realm.run_for(ms(2_000));
        if crosses {
            realm.master(avatar).insert(at(-20.0));
            realm.run_for(ms(300));
        }
        realm.servers[1] = None;
        realm.run_for(ms(12_000));
        let log = realm.log(client);
        assert_eq!((log.reconnected, log.disconnected), (1, 0), "{crosses}");
        assert_eq!(realm.home(avatar), Some(0));
    }
}

#[test]
fn a_server_leaves_or_is_replaced_and_no_player_notices() {
    for (is_replaced, placement) in
        [(false, Placement::Regions), (true, Placement::Regions), (false, Placement::RoundRobin)]
    {
        let mut realm = Realm::empty(Engines::in_process());
        realm.settings.placement = placement;
        for name in ["west", "east"] {
            realm.settings.name = Some(name.into());
            realm.start_server();
        }
        realm.run_for(ms(600));
        let things = [
            realm.spawn(1, (Replicated, at(30.0), Purse(1))),
            realm.spawn(1, (Replicated, Purse(2))),
        ];
        let (mut realm, _) = facing(realm);
        realm.join(1, 40.0);
        let absent = realm.join(1, 700.0);
        let parked = realm.avatar(absent);
        run(&mut realm.clients[absent], |commands| commands.disconnect());
        let absentee = realm.clients.pop().unwrap();
        realm.run_for(ms(500));

        let heir = if is_replaced { realm.start_server() } else { 0 };
        realm.cluster(1).wants_to_leave = !is_replaced;
        let mut number = 0;
        realm.run_until(|realm| {
            number += 1;
            (0..3).for_each(|client| realm.act(client, Count(number)));
            *realm.server(1).resource::<Role>() == Role::Idle
        });
        realm.run_for(ms(1_000));
        realm.assert_converges();
        assert_eq!(things.map(|id| realm.home(id)), [Some(heir); 2]);
        for client in 0..3 {
            let log = realm.log(client);
            assert_eq!((log.disconnected, log.replicas_lost), (0, 0));
            assert!(
                log.counts
                    .iter()
                    .map(|it| (it.0, it.1.clone()))
                    .eq((1..=number).map(|it| (it, Outcome::Confirmed)))
            );
        }
        realm.clients.push(absentee);
        realm.dial(absent, 0);
        realm.run_until(|realm| realm.try_avatar(absent) == Some(parked));
        assert!(number < 200, "it took {number} frames");
        realm.assert_no_errors();
    }
}
