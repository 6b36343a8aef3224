//! Everything at once, by chance.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;

use super::{game::*, ms, realm::Realm};
use crate::prelude::*;

const SIDE: f32 = 240.0;
const PLAYERS: usize = 10;
const CHESTS: u32 = 20;

fn spot(rng: &mut fastrand::Rng) -> Vec3 {
    vec3(rng.f32(), 0.0, rng.f32()) * SIDE
}

fn play(realm: &mut Realm, rng: &mut fastrand::Rng, client: usize, number: u32) {
    let Some(own) = realm.try_avatar(client) else { return };
    let world = realm.client(client);
    let mut others = world.query::<(&NetId, Has<Counted>, &Purse)>();
    let others =
        Vec::from_iter(others.iter(world).filter(|it| *it.0 != own).map(|it| (*it.0, it.1)));
    match (rng.u8(..100), rng.choice(others)) {
        (0..25, _) => realm.act(client, Walk(spot(rng))),
        (25..50, Some((other, _))) => realm.act_on(client, other, Take::<MEDIUM>),
        (50..60, Some((other, _))) => realm.act_on(client, other, Take::<HIGH>),
        (60..75, Some((other, _))) => realm.act_on(client, other, Take::<EXACT>),
        (75..77, Some((chest, false))) => realm.act_on(client, chest, Loot),
        _ => realm.act(client, Count(number)),
    }
}

fn simulate(seed: u64, servers: usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut realm = Realm::empty(Engines::in_process());
    let faults = LinkConditions::default()
        .with_round_trip(ms(20))
        .with_jitter(ms(20))
        .with_duplication(0.02);
    realm.engines.set_bus_faults(faults.with_loss(0.1), seed);
    (realm.seed, realm.link) = (seed, faults.with_loss(0.02));
    (realm.settings.extent, realm.settings.hot_players, realm.settings.hot_time) =
        (Region::xz(Rect::new(0.0, 0.0, SIDE, SIDE)), 4, ms(2_000));
    realm.key.take_if(|_| seed % 4 == 3);
    if seed % 5 == 4 {
        realm.settings.placement = Placement::RoundRobin;
    }
    if seed % 3 == 2 {
        realm.extra = |app| {
            _ = app
                .add_action_with::<Take<MEDIUM>>(Evaluation::Client)
                .add_action_with::<Walk>(Evaluation::Client)
        };
    }
    (0..servers.div_ceil(2).max(2)).for_each(|_| _ = realm.start_server());
    (0..CHESTS).for_each(|_| {
        _ = realm.spawn(0, (Persistent, Transform::from_translation(spot(&mut rng)), Purse(COINS)))
    });
    (0..PLAYERS).for_each(|_| _ = realm.join_at(rng.usize(..2), spot(&mut rng)));
    realm.run_for(ms(600));

    let (mut kills, mut handoffs) = (0, 0);
    for frame in 1..1_500 {
        (0..PLAYERS)
            .filter(|_| rng.u8(..15) == 0)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|it| play(&mut realm, &mut rng, it, frame));
        let serving = realm.serving();
        let chosen = serving[rng.usize(..serving.len())];
        match frame % 300 {
            0 | 100 | 200 if serving.len() < servers => _ = realm.start_server(),
            250 if serving.len() > 1 && frame == 850 => realm.cluster(chosen).leave(),
            250 if serving.len() > 1 => {
                handoffs += realm.cluster(chosen).stats.masters_handed;
                (realm.servers[chosen], kills) = (None, kills + 1);
            }
            _ => {}
        }
        realm.step();
    }
    realm.run_for(ms(9_000));
    realm.assert_converges();

    assert_eq!(realm.total_coins(), (PLAYERS as u32 + CHESTS) * COINS, "seed {seed}");
    for client in 0..PLAYERS {
        let avatar = realm.avatar(client);
        let counted = realm.master(avatar).get::<Counted>().unwrap().0.clone();
        assert!(counted.is_sorted_by(|a, b| a < b), "seed {seed}: {counted:?}");
        let log = realm.log(client);
        let is_rejected = |number: &u32| {
            log.counts.iter().any(|it| it.0 == *number && matches!(it.1, Outcome::Rejected(_)))
        };
        assert!(!counted.iter().any(is_rejected), "seed {seed}");
        assert_eq!(log.disconnected, 0, "seed {seed}: {:?}", log.errors);
    }
    let mut joint = 0;
    for n in realm.serving() {
        handoffs += realm.cluster(n).stats.masters_handed;
        let stats = realm.server(n).resource::<AmbitStats>();
        assert_eq!(stats.locked_keys, 0, "seed {seed}");
        joint += stats.joint_actions;
    }
    let is_dealt = realm.settings.placement == Placement::RoundRobin;
    assert!(
        kills >= 3 && (is_dealt || handoffs > 20) && (servers < 4 || joint > 0),
        "seed {seed}: {kills} {handoffs} {joint}"
    );
    realm.assert_no_errors();

    // What is stored must be whole too.
    realm.servers.clear();
    realm.clients.clear();
    realm.start_server();
    realm.run_for(ms(4_000));
    assert_eq!(realm.total_coins(), (PLAYERS as u32 + CHESTS) * COINS, "seed {seed}");
}

/// Seed `n` has `2 + n % 8` servers. `PROPTEST_CASES=100` runs more, as it does for the other random worlds.
fn simulate_from(first: u64) {
    let seeds = std::env::var("PROPTEST_CASES").map_or(8, |it| it.parse().unwrap());
    (first..seeds).step_by(2).for_each(|seed| simulate(seed, 2 + seed as usize % 8));
}

#[test]
fn two_to_eight_servers_keep_one_master_each_and_every_coin_through_splits_and_kills() {
    simulate_from(0);
}

#[test]
fn three_to_nine_servers_keep_one_master_each_and_every_coin_through_splits_and_kills() {
    simulate_from(1);
}
