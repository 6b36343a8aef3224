//! Randomised runs with every feature and fault at once.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{game::*, harness::TestCluster, ms};
use crate::prelude::*;

const SIDE: f32 = 240.0;
const PLAYERS: usize = 10;
const CHESTS: u32 = 20;

fn spot(rng: &mut fastrand::Rng) -> Vec3 {
    vec3(rng.f32(), 0.0, rng.f32()) * SIDE
}

fn play(cluster: &mut TestCluster, rng: &mut fastrand::Rng, client: usize, number: u32) {
    let Some(own) = cluster.try_avatar(client) else { return };
    let world = cluster.client(client);
    let mut others = world.query::<(&NetId, Has<Counted>, &Purse)>();
    let others = Vec::from_iter(
        others.iter(world).filter(|other| *other.0 != own).map(|other| (*other.0, other.1)),
    );
    match (rng.u8(..100), rng.choice(others)) {
        (0..25, _) => cluster.act(client, Walk(spot(rng))),
        (25..50, Some((other, _))) => cluster.act_on(client, other, Take::<MEDIUM>),
        (50..60, Some((other, _))) => cluster.act_on(client, other, Take::<HIGH>),
        (60..75, Some((other, _))) => cluster.act_on(client, other, Take::<EXACT>),
        (75..77, Some((chest, false))) => cluster.act_on(client, chest, Loot),
        _ => cluster.act(client, Count(number)),
    }
}

fn simulate(seed: u64, servers: usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut cluster = TestCluster::empty(Engines::in_process());
    let faults = LinkConditions::default()
        .with_round_trip(ms(20))
        .with_jitter(ms(20))
        .with_duplication(0.02);
    cluster.engines.set_bus_faults(faults.with_loss(0.1), seed);
    cluster.seed = seed;
    cluster.link = faults.with_loss(0.02);
    cluster.settings.extent = Region::xz(Rect::new(0.0, 0.0, SIDE, SIDE));
    cluster.settings.hot_players = 4;
    cluster.settings.hot_time = ms(2_000);
    cluster.key.take_if(|_| seed % 4 == 3);
    if seed % 5 == 4 {
        cluster.settings.placement = Placement::RoundRobin;
    }
    if seed % 3 == 2 {
        cluster.extra = |app| {
            _ = app
                .add_action_with::<Take<MEDIUM>>(Evaluation::Client)
                .add_action_with::<Walk>(Evaluation::Client)
        };
    }
    for _ in 0..servers.div_ceil(2).max(2) {
        cluster.start_server();
    }
    for _ in 0..CHESTS {
        _ = cluster
            .spawn(0, (Persistent, Transform::from_translation(spot(&mut rng)), Purse(COINS)))
    }
    for _ in 0..PLAYERS {
        cluster.join_at(rng.usize(..2), spot(&mut rng));
    }
    cluster.run_for(ms(600));

    let mut kills = 0;
    let mut handoffs = 0;
    for frame in 1..1_500 {
        for client in (0..PLAYERS).filter(|_| rng.u8(..15) == 0).collect::<Vec<_>>() {
            play(&mut cluster, &mut rng, client, frame);
        }
        let serving = cluster.serving();
        let chosen = serving[rng.usize(..serving.len())];
        match frame % 300 {
            0 | 100 | 200 if serving.len() < servers => _ = cluster.start_server(),
            250 if serving.len() > 1 && frame == 850 => cluster.status(chosen).leave(),
            250 if serving.len() > 1 => {
                handoffs += cluster.status(chosen).stats.masters_handed;
                cluster.servers[chosen] = None;
                kills += 1;
            }
            _ => {}
        }
        cluster.step();
    }
    cluster.run_for(ms(9_000));
    cluster.assert_converges();

    assert_eq!(cluster.total_coins(), (PLAYERS as u32 + CHESTS) * COINS, "seed {seed}");
    for client in 0..PLAYERS {
        let avatar = cluster.avatar(client);
        let counted = cluster.master(avatar).get::<Counted>().unwrap().0.clone();
        assert!(counted.is_sorted_by(|a, b| a < b), "seed {seed}: {counted:?}");
        let log = cluster.log(client);
        let is_rejected = |number: &u32| {
            log.counts
                .iter()
                .any(|count| count.0 == *number && matches!(count.1, Outcome::Rejected(_)))
        };
        assert!(!counted.iter().any(is_rejected), "seed {seed}");
        assert_eq!(log.disconnected, 0, "seed {seed}: {:?}", log.errors);
    }
    let mut cross_server = 0;
    for n in cluster.serving() {
        handoffs += cluster.status(n).stats.masters_handed;
        let stats = cluster.server(n).resource::<AmbitStats>();
        assert_eq!(stats.locked_keys, 0, "seed {seed}");
        cross_server += stats.joint_actions;
    }
    let is_round_robin = cluster.settings.placement == Placement::RoundRobin;
    assert!(
        kills >= 3 && (is_round_robin || handoffs > 20) && (servers < 4 || cross_server > 0),
        "seed {seed}: {kills} {handoffs} {cross_server}"
    );
    cluster.assert_no_errors();

    // What is stored must be whole too.
    cluster.servers.clear();
    cluster.clients.clear();
    cluster.start_server();
    cluster.run_for(ms(4_000));
    assert_eq!(cluster.total_coins(), (PLAYERS as u32 + CHESTS) * COINS, "seed {seed}");
}

/// Seed `n` has `2 + n % 8` servers. `PROPTEST_CASES=100` runs more, as it does for the other random worlds.
fn simulate_from(first: u64) {
    let seeds = std::env::var("PROPTEST_CASES").map_or(8, |count| count.parse().unwrap());
    for seed in (first..seeds).step_by(2) {
        simulate(seed, 2 + seed as usize % 8);
    }
}

#[test]
fn two_to_eight_servers_keep_one_master_each_and_every_coin_through_splits_and_kills() {
    simulate_from(0);
}

#[test]
fn three_to_nine_servers_keep_one_master_each_and_every_coin_through_splits_and_kills() {
    simulate_from(1);
}
