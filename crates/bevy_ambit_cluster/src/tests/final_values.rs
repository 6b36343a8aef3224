//! A despawn on one server, as a client of another sees it.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    actions::facing,
    game::*,
    harness::{FRAME, TestCluster, run},
    ms,
};
use crate::prelude::*;

#[derive(Resource, Default)]
struct LeftReplicas(Vec<(LeaveReason, u32)>);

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
fn watching_across() -> (TestCluster, usize) {
    watching_across_over(default(), 0)
}

fn watching_across_over(link: LinkConditions, seed: u64) -> (TestCluster, usize) {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.link = link;
    cluster.seed = seed;
    cluster.extra = |app| _ = app.add_action::<Smash>();
    let mut cluster = cluster.with_strips(2);
    let client = cluster.join(0, -20.0);
    let record =
        |leaving: On<ReplicaLeaving>, purses: Query<&Purse>, mut all: ResMut<LeftReplicas>| {
            all.0.push((leaving.reason, purses.get(leaving.entity).unwrap().0));
        };
    cluster.client(client).init_resource::<LeftReplicas>();
    cluster.client(client).add_observer(record);
    (cluster, client)
}

fn left_replicas(cluster: &mut TestCluster, client: usize) -> Vec<(LeaveReason, u32)> {
    std::mem::take(&mut cluster.client(client).resource_mut::<LeftReplicas>().0)
}

#[test]
fn final_values_and_a_last_message_cross_a_border() {
    let (mut cluster, client) = watching_across();
    for frames in 0..5 {
        let mount = cluster.spawn(1, (Replicated, at(30.0), Purse(10)));
        let master = cluster.master(mount).id();
        let rider = cluster.spawn(1, (Replicated, at(0.0), Purse(10), ChildOf(master)));
        cluster.run_until(|cluster| cluster.replica(client, rider).is_some());
        cluster.run_for(ms(100 + 20 * frames));
        let replica = cluster.replica(client, mount);
        cluster.send_to_clients(1, To::Seeing(master), Shout(1, Some(master)));
        cluster.master(rider).insert(Purse(1));
        cluster.master(mount).insert(Purse(0));
        cluster.master(mount).despawn();
        cluster.run_for(ms(500));
        assert_eq!(
            left_replicas(&mut cluster, client),
            [0, 1].map(|coins| (LeaveReason::Despawned, coins))
        );
        assert_eq!(std::mem::take(&mut cluster.log(client).shouts), [Shout(1, replica)]);
    }
    cluster.assert_no_errors();
}

#[test]
fn a_despawn_out_of_view_is_not_revealed_across_a_border() {
    let (mut cluster, client) = watching_across();
    let monster = cluster.spawn(1, (Replicated, at(30.0), Purse(10)));
    cluster.run_until(|cluster| cluster.replica(client, monster).is_some());
    cluster.master(monster).insert((at(700.0), Purse(0)));
    cluster.master(monster).despawn();
    cluster.run_for(ms(500));
    assert_eq!(left_replicas(&mut cluster, client), [(LeaveReason::OutOfView, 10)]);
}

#[test]
fn an_action_that_despawns_across_a_border_leaves_its_final_values() {
    let (mut cluster, client) = watching_across();
    let vase = cluster.spawn(1, (Replicated, at(30.0), Purse(10)));
    cluster.run_until(|cluster| cluster.replica(client, vase).is_some());
    let replica = cluster.replica(client, vase).unwrap();
    cluster.act(client, Smash(replica));
    cluster.run_for(ms(1_000));
    assert_eq!(left_replicas(&mut cluster, client), [(LeaveReason::Despawned, 0)]);
    assert_eq!(cluster.find(vase), None);
    cluster.assert_no_errors();
}

/// Has a monster die in every frame while the client walks over the border, and returns their replicas.
fn slay_during_a_crossing(cluster: &mut TestCluster, client: usize) -> Vec<Option<Entity>> {
    let spawn = |n: usize| cluster.spawn(n % 2, (Replicated, at([-30.0, 30.0][n % 2]), Purse(999)));
    let monsters = Vec::from_iter((0..100).map(spawn));
    cluster.run_until(|cluster| monsters.iter().all(|id| cluster.replica(client, *id).is_some()));
    cluster.run_for(ms(500));
    let replicas = Vec::from_iter(monsters.iter().map(|id| cluster.replica(client, *id)));
    cluster.act(client, Walk(Vec3::X * 20.0));
    cluster.run_for(ms(400));
    assert_eq!(cluster.changes(client), 0);
    for (number, monster) in (0..).zip(monsters) {
        let (server, master) = cluster.find(monster).unwrap();
        cluster.send_to_clients(server, To::Seeing(master), Shout(number, Some(master)));
        cluster.master(monster).insert(Purse(number));
        cluster.master(monster).despawn();
        cluster.step();
    }
    cluster.run_for(ms(3_000));
    assert_eq!(cluster.changes(client), 1);
    replicas
}

#[test]
fn a_client_that_changes_server_sees_each_death_once_with_its_final_values_and_its_message() {
    let lossy = LinkConditions::default().with_round_trip(ms(60)).with_loss(0.1);
    for (seed, link) in (0..).zip([default(), lossy, lossy, lossy]) {
        let (mut cluster, client) = watching_across_over(link, seed);
        let replicas = slay_during_a_crossing(&mut cluster, client);
        let mut seen = left_replicas(&mut cluster, client);
        seen.sort_by_key(|(_, coins)| *coins);
        let expected = Vec::from_iter((0..100).map(|number| (LeaveReason::Despawned, number)));
        assert_eq!(seen, expected, "seed {seed}");
        let mut heard = cluster.log(client).shouts.clone();
        heard.sort_by_key(|shout| shout.0);
        let said =
            Vec::from_iter((0..).zip(replicas).map(|(number, replica)| Shout(number, replica)));
        assert_eq!(heard, said, "seed {seed}");
        cluster.assert_no_errors();
    }
}

#[test]
fn a_client_that_changes_server_hears_once_each_message_about_what_it_sees_and_no_other() {
    let (mut cluster, client) = watching_across();
    let statues = [(0, -30.0), (1, 30.0), (1, 700.0)]
        .map(|(server, x)| (server, x, cluster.spawn(server, (Replicated, at(x), Purse(0)))));
    cluster.run_for(ms(500));
    cluster.act(client, Walk(Vec3::X * 20.0));
    let mut expected = Vec::new();
    for frame in 0..100 {
        for (nth, &(server, x, statue)) in (0..).zip(&statues) {
            let master = cluster.master(statue).id();
            let audiences = [To::Seeing(master), To::Near(Vec3::X * x, Layer(0))];
            for (number, to) in (frame * 10 + nth * 2..).zip(audiences) {
                cluster.send_to_clients(server, to, Shout(number, Some(master)));
                expected.extend(
                    cluster.replica(client, statue).map(|replica| Shout(number, Some(replica))),
                );
            }
        }
        cluster.step();
    }
    cluster.run_for(ms(1_000));
    assert_eq!(cluster.changes(client), 1);
    let mut heard = cluster.log(client).shouts.clone();
    heard.sort_by_key(|shout| shout.0);
    assert_eq!(heard.len(), 400);
    assert_eq!(heard, expected);
}

#[test]
fn actions_across_a_border_that_are_sent_just_before_a_logout_are_applied() {
    let (mut cluster, client) = watching_across();
    let chest = cluster.spawn(1, (Replicated, at(20.0), Purse(10)));
    cluster.run_until(|cluster| cluster.replica(client, chest).is_some());
    for _ in 0..4 {
        cluster.act_on(client, chest, Take::<MEDIUM>);
    }
    run(&mut cluster.clients[client], |commands| commands.disconnect());
    cluster.run_until(|cluster| cluster.server(0).resource::<Log>().left == 1);
    cluster.run_for(ms(500));
    assert_eq!(cluster.coins(chest), 6);

    cluster.dial(client, 0);
    cluster.run_until(|cluster| cluster.try_avatar(client).is_some());
    let avatar = cluster.avatar(client);
    assert_eq!(cluster.coins(avatar), COINS + 4);
}

#[test]
fn a_player_who_joins_again_while_its_last_actions_wait_has_left_and_joined() {
    let (mut cluster, client) = watching_across();
    let chest = cluster.spawn(1, (Replicated, at(20.0), Purse(100)));
    cluster.run_until(|cluster| cluster.replica(client, chest).is_some());
    for _ in 0..20 {
        cluster.act_on(client, chest, Take::<MEDIUM>);
    }
    run(&mut cluster.clients[client], |commands| commands.disconnect());
    cluster.dial(client, 0);
    cluster.run_until(|cluster| cluster.try_avatar(client).is_some());
    cluster.run_for(ms(1_000));
    let log = cluster.server(0).resource::<Log>();
    assert_eq!((log.joined, log.left), (2, 1));
    let avatar = cluster.avatar(client);
    assert_eq!(cluster.coins(avatar) + cluster.coins(chest), COINS + 100);
}

#[test]
fn what_a_server_says_as_it_stops_reaches_other_servers_clients() {
    let (mut cluster, client) = watching_across();
    cluster.send_to_clients(1, To::All, Shout(7, None));
    run(cluster.servers[1].as_mut().unwrap(), |commands| commands.disconnect());
    cluster.run_for(ms(1_000));
    assert_eq!(cluster.log(client).shouts, [Shout(7, None)]);
}

#[test]
fn a_client_that_changes_server_does_not_hear_again_one_that_has_gone() {
    for (is_killed, wait) in [(false, 600), (false, 1_500), (true, 2_400), (true, 2_600)] {
        let mut cluster = TestCluster::new(3);
        let client = cluster.join(0, -20.0);
        let avatar = cluster.avatar(client);
        cluster.send_to_clients(2, To::All, Shout(7, None));
        cluster.run_for(ms(100));
        if is_killed {
            cluster.servers[2] = None;
        } else {
            cluster.status(2).leave();
        }
        cluster.run_for(ms(wait));
        cluster.master(avatar).insert(at(20.0));
        cluster.run_for(ms(2_000));
        assert_eq!(cluster.changes(client), 1);
        assert_eq!(cluster.log(client).shouts, [Shout(7, None)], "{is_killed}, {wait} ms");
    }
}

#[test]
fn a_message_sent_just_before_a_logout_is_heard_though_its_player_crosses_two_borders() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.link = LinkConditions::default().with_round_trip(ms(760));
    let mut cluster = cluster.with_strips(3);
    let client = cluster.join(0, -20.0);
    let avatar = cluster.avatar(client);
    cluster.master(avatar).insert(at(500.0));
    cluster.run_until(|cluster| cluster.home(avatar) == Some(1));
    cluster.master(avatar).insert(at(1_500.0));
    let say = |mut post: Post| post.to_server(Shout(7, None));
    cluster.client(client).run_system_cached(say).unwrap();
    run(&mut cluster.clients[client], |commands| commands.disconnect());
    cluster.run_for(ms(5_000));
    let heard = (0..3).flat_map(|n| cluster.server(n).resource::<Log>().shouts.clone());
    assert_eq!(Vec::from_iter(heard), [Shout(7, None)]);
}

#[test]
fn an_exchange_with_a_player_who_is_logging_out_of_another_server_says_that_it_has_gone() {
    // Rounds are five frames apart, and a replica leaves in one.
    for frames in 0..15 {
        let (mut cluster, avatars) = facing(TestCluster::new(2));
        cluster.run_for(FRAME * (frames / 3));
        cluster.log(1).ignores = true;
        run(&mut cluster.clients[1], |commands| commands.disconnect());
        cluster.run_for(FRAME * (frames % 3));
        cluster.act_on(0, avatars[1], Take::<EXACT>);
        let outcome = cluster.outcome(0);
        let is_right =
            matches!(outcome, Outcome::Rejected(Rejection::PartyLeft | Rejection::MissingEntity));
        assert!(is_right, "{frames} frames: {outcome:?}");
        assert_eq!(cluster.coins(avatars[0]), COINS);
    }
}
