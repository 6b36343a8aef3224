//! A despawn on one server, as a client of another sees it.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    actions::facing,
    game::*,
    ms,
    realm::{FRAME, Realm, run},
};
use crate::prelude::*;

#[derive(Resource, Default)]
struct Partings(Vec<(LeaveReason, u32)>);

/// Empties a purse, and despawns what had it.
#[derive(Serialize, Deserialize)]
struct Smash(Entity);

impl Action for Smash {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(self.0).despawn(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.set(self.0, Purse(0))?;
        txn.despawn(self.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Two servers, and a client just west of the border.
fn watching_across() -> (Realm, usize) {
    watching_across_over(default(), 0)
}

fn watching_across_over(link: LinkConditions, seed: u64) -> (Realm, usize) {
    let mut realm = Realm::empty(Engines::in_process());
    (realm.link, realm.seed) = (link, seed);
    realm.extra = |app| _ = app.add_action::<Smash>();
    let mut realm = realm.with_strips(2);
    let client = realm.join(0, -20.0);
    let note = |leaving: On<ReplicaLeaving>, purses: Query<&Purse>, mut all: ResMut<Partings>| {
        all.0.push((leaving.reason, purses.get(leaving.entity).unwrap().0));
    };
    realm.client(client).init_resource::<Partings>();
    realm.client(client).add_observer(note);
    (realm, client)
}

fn partings(realm: &mut Realm, client: usize) -> Vec<(LeaveReason, u32)> {
    std::mem::take(&mut realm.client(client).resource_mut::<Partings>().0)
}

#[test]
fn final_values_and_a_last_message_cross_a_border() {
    let (mut realm, client) = watching_across();
    for frames in 0..5 {
        let mount = realm.spawn(1, (Replicated, at(30.0), Purse(10)));
        let master = realm.master(mount).id();
        let rider = realm.spawn(1, (Replicated, at(0.0), Purse(10), ChildOf(master)));
        realm.run_until(|realm| realm.replica(client, rider).is_some());
        realm.run_for(ms(100 + 20 * frames));
        let replica = realm.replica(client, mount);
        realm.post(1, To::Seeing(master), Shout(1, Some(master)));
        realm.master(rider).insert(Purse(1));
        realm.master(mount).insert(Purse(0));
        realm.master(mount).despawn();
        realm.run_for(ms(500));
        assert_eq!(partings(&mut realm, client), [0, 1].map(|it| (LeaveReason::Despawned, it)));
        assert_eq!(std::mem::take(&mut realm.log(client).shouts), [Shout(1, replica)]);
    }
    realm.assert_no_errors();
}

#[test]
fn a_despawn_out_of_view_is_not_revealed_across_a_border() {
    let (mut realm, client) = watching_across();
    let monster = realm.spawn(1, (Replicated, at(30.0), Purse(10)));
    realm.run_until(|realm| realm.replica(client, monster).is_some());
    realm.master(monster).insert((at(700.0), Purse(0)));
    realm.master(monster).despawn();
    realm.run_for(ms(500));
    assert_eq!(partings(&mut realm, client), [(LeaveReason::OutOfView, 10)]);
}

#[test]
fn an_action_that_despawns_across_a_border_leaves_its_final_values() {
    let (mut realm, client) = watching_across();
    let vase = realm.spawn(1, (Replicated, at(30.0), Purse(10)));
    realm.run_until(|realm| realm.replica(client, vase).is_some());
    let replica = realm.replica(client, vase).unwrap();
    realm.act(client, Smash(replica));
    realm.run_for(ms(1_000));
    assert_eq!(partings(&mut realm, client), [(LeaveReason::Despawned, 0)]);
    assert_eq!(realm.find(vase), None);
    realm.assert_no_errors();
}

/// Has a monster die in every frame while the client walks over the border, and returns their replicas.
fn slay_during_a_crossing(realm: &mut Realm, client: usize) -> Vec<Option<Entity>> {
    let spawn = |n: usize| realm.spawn(n % 2, (Replicated, at([-30.0, 30.0][n % 2]), Purse(999)));
    let monsters = Vec::from_iter((0..100).map(spawn));
    realm.run_until(|realm| monsters.iter().all(|it| realm.replica(client, *it).is_some()));
    realm.run_for(ms(500));
    let replicas = Vec::from_iter(monsters.iter().map(|it| realm.replica(client, *it)));
    realm.act(client, Walk(Vec3::X * 20.0));
    realm.run_for(ms(400));
    assert_eq!(realm.changes(client), 0);
    for (number, monster) in (0..).zip(monsters) {
        let (server, master) = realm.find(monster).unwrap();
        realm.post(server, To::Seeing(master), Shout(number, Some(master)));
        realm.master(monster).insert(Purse(number));
        realm.master(monster).despawn();
        realm.step();
    }
    realm.run_for(ms(3_000));
    assert_eq!(realm.changes(client), 1);
    replicas
}

#[test]
fn a_client_that_changes_server_sees_each_death_once_with_its_final_values_and_its_message() {
    let lossy = LinkConditions::default().with_round_trip(ms(60)).with_loss(0.1);
    for (seed, link) in (0..).zip([default(), lossy, lossy, lossy]) {
        let (mut realm, client) = watching_across_over(link, seed);
        let replicas = slay_during_a_crossing(&mut realm, client);
        let mut seen = partings(&mut realm, client);
        seen.sort_by_key(|(_, coins)| *coins);
        let expected = Vec::from_iter((0..100).map(|number| (LeaveReason::Despawned, number)));
        assert_eq!(seen, expected, "seed {seed}");
        let mut heard = realm.log(client).shouts.clone();
        heard.sort_by_key(|shout| shout.0);
        let said = Vec::from_iter((0..).zip(replicas).map(|(number, it)| Shout(number, it)));
        assert_eq!(heard, said, "seed {seed}");
        realm.assert_no_errors();
    }
}

#[test]
fn a_client_that_changes_server_hears_once_each_message_about_what_it_sees_and_no_other() {
    let (mut realm, client) = watching_across();
    let statues = [(0, -30.0), (1, 30.0), (1, 700.0)]
        .map(|(server, x)| (server, x, realm.spawn(server, (Replicated, at(x), Purse(0)))));
    realm.run_for(ms(500));
    realm.act(client, Walk(Vec3::X * 20.0));
    let mut expected = Vec::new();
    for frame in 0..100 {
        for (nth, &(server, x, statue)) in (0..).zip(&statues) {
            let master = realm.master(statue).id();
            let audiences = [To::Seeing(master), To::Near(Vec3::X * x, Layer(0))];
            for (number, to) in (frame * 10 + nth * 2..).zip(audiences) {
                realm.post(server, to, Shout(number, Some(master)));
                expected.extend(realm.replica(client, statue).map(|it| Shout(number, Some(it))));
            }
        }
        realm.step();
    }
    realm.run_for(ms(1_000));
    assert_eq!(realm.changes(client), 1);
    let mut heard = realm.log(client).shouts.clone();
    heard.sort_by_key(|shout| shout.0);
    assert_eq!(heard.len(), 400);
    assert_eq!(heard, expected);
}

#[test]
fn actions_across_a_border_that_are_sent_just_before_a_logout_are_applied() {
    let (mut realm, client) = watching_across();
    let chest = realm.spawn(1, (Replicated, at(20.0), Purse(10)));
    realm.run_until(|realm| realm.replica(client, chest).is_some());
    for _ in 0..4 {
        realm.act_on(client, chest, Take::<MEDIUM>);
    }
    run(&mut realm.clients[client], |commands| commands.disconnect());
    realm.run_until(|realm| realm.server(0).resource::<Log>().left == 1);
    realm.run_for(ms(500));
    assert_eq!(realm.coins(chest), 6);

    realm.dial(client, 0);
    realm.run_until(|realm| realm.try_avatar(client).is_some());
    let avatar = realm.avatar(client);
    assert_eq!(realm.coins(avatar), COINS + 4);
}

#[test]
fn a_player_who_joins_again_while_its_last_actions_wait_has_left_and_joined() {
    let (mut realm, client) = watching_across();
    let chest = realm.spawn(1, (Replicated, at(20.0), Purse(100)));
    realm.run_until(|realm| realm.replica(client, chest).is_some());
    for _ in 0..20 {
        realm.act_on(client, chest, Take::<MEDIUM>);
    }
    run(&mut realm.clients[client], |commands| commands.disconnect());
    realm.dial(client, 0);
    realm.run_until(|realm| realm.try_avatar(client).is_some());
    realm.run_for(ms(1_000));
    let log = realm.server(0).resource::<Log>();
    assert_eq!((log.joined, log.left), (2, 1));
    let avatar = realm.avatar(client);
    assert_eq!(realm.coins(avatar) + realm.coins(chest), COINS + 100);
}

#[test]
fn what_a_server_says_as_it_stops_reaches_other_servers_clients() {
    let (mut realm, client) = watching_across();
    realm.post(1, To::All, Shout(7, None));
    run(realm.servers[1].as_mut().unwrap(), |commands| commands.disconnect());
    realm.run_for(ms(1_000));
    assert_eq!(realm.log(client).shouts, [Shout(7, None)]);
}

#[test]
fn a_client_that_changes_server_does_not_hear_again_one_that_has_gone() {
    for (is_killed, wait) in [(false, 600), (false, 1_500), (true, 2_400), (true, 2_600)] {
        let mut realm = Realm::new(3);
        let client = realm.join(0, -20.0);
        let avatar = realm.avatar(client);
        realm.post(2, To::All, Shout(7, None));
        realm.run_for(ms(100));
        if is_killed {
            realm.servers[2] = None;
        } else {
            realm.cluster(2).leave();
        }
        realm.run_for(ms(wait));
        realm.master(avatar).insert(at(20.0));
        realm.run_for(ms(2_000));
        assert_eq!(realm.changes(client), 1);
        assert_eq!(realm.log(client).shouts, [Shout(7, None)], "{is_killed}, {wait} ms");
    }
}

#[test]
fn a_message_sent_just_before_a_logout_is_heard_though_its_player_crosses_two_borders() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.link = LinkConditions::default().with_round_trip(ms(760));
    let mut realm = realm.with_strips(3);
    let client = realm.join(0, -20.0);
    let avatar = realm.avatar(client);
    realm.master(avatar).insert(at(500.0));
    realm.run_until(|realm| realm.home(avatar) == Some(1));
    realm.master(avatar).insert(at(1_500.0));
    let say = |mut post: Post| post.to_server(Shout(7, None));
    realm.client(client).run_system_cached(say).unwrap();
    run(&mut realm.clients[client], |commands| commands.disconnect());
    realm.run_for(ms(5_000));
    let heard = (0..3).flat_map(|n| realm.server(n).resource::<Log>().shouts.clone());
    assert_eq!(Vec::from_iter(heard), [Shout(7, None)]);
}

#[test]
fn an_exchange_with_a_player_who_is_logging_out_of_another_server_says_that_it_has_gone() {
    // Rounds are five frames apart, and a replica leaves in one.
    for frames in 0..15 {
        let (mut realm, avatars) = facing(Realm::new(2));
        realm.run_for(FRAME * (frames / 3));
        realm.log(1).ignores = true;
        run(&mut realm.clients[1], |commands| commands.disconnect());
        realm.run_for(FRAME * (frames % 3));
        realm.act_on(0, avatars[1], Take::<EXACT>);
        let outcome = realm.outcome(0);
        let is_right =
            matches!(outcome, Outcome::Rejected(Rejection::PartyLeft | Rejection::MissingEntity));
        assert!(is_right, "{frames} frames: {outcome:?}");
        assert_eq!(realm.coins(avatars[0]), COINS);
    }
}
