//! A small change to a large value sends about the change.

use std::{collections::BTreeMap, time::Duration};

use crate::game::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Item {
    id: u32,
    count: u32,
    wear: f32,
}

/// Only its controller gets it.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Bag(Vec<Item>);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Scores(BTreeMap<String, u64>);

fn item(id: u32) -> Item {
    Item { id, count: id % 7, wear: id as f32 * 0.37 }
}

fn bag(items: u32) -> Bag {
    Bag((0..items).map(item).collect())
}

/// Adds one to the count of an item in the actor's bag.
#[derive(Serialize, Deserialize)]
struct Find(usize);

impl Action for Find {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Bag>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Bag>(txn.actor())?.0[self.0].count += 1;
        Ok(())
    }
}

/// Adds to a name's score on the actor.
#[derive(Serialize, Deserialize)]
struct Score(String);

impl Action for Score {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Scores>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        *txn.get_mut::<Scores>(txn.actor())?.0.entry(self.0.clone()).or_default() += 100;
        Ok(())
    }
}

fn simulate_bags(seed: u64) -> Simulation {
    let mut sim = watched(Simulation::new(seed, |app| {
        game_without_veto(app);
        app.replicate_with(Replicate::<Bag>::serde().to_controller())
            .replicate::<Scores>()
            .add_action::<Find>()
            .add_action::<Score>();
    }));
    sim.watch_with(Watch::<Bag>::default().to_controller());
    sim.watch::<Scores>();
    sim
}

/// What a player is sent in a second while `change` adds to one of its 500 items in each frame, on the worst link.
fn bytes_a_second(change: fn(&mut Simulation, Player, Entity, usize)) -> u64 {
    let on_link = |round_trip| {
        let (mut sim, mut rng) = (simulate_bags(1), fastrand::Rng::with_seed(1));
        sim.set_frame(Duration::from_secs(1) / 60);
        let (player, avatar) =
            sim.player(perfect().with_round_trip(ms(round_trip)).with_loss(0.02), AURA);
        let mut expected = bag(500);
        sim.set(avatar, expected.clone());
        sim.run_for(ms(2_000));
        let before = sim.bytes_to(player);
        for _ in 0..300 {
            let nth = rng.usize(..500);
            expected.0[nth].count += 1;
            change(&mut sim, player, avatar, nth);
            sim.step();
        }
        let sent = sim.bytes_to(player) - before;
        sim.run_for(ms(2_000));
        assert_eq!(sim.seen(player, avatar), Some(&expected));
        sent / 5
    };
    [0, 100, 200].map(on_link).into_iter().max().unwrap()
}

#[test]
fn a_systems_change_to_a_long_list_is_cheap() {
    let rate = bytes_a_second(|sim, _, avatar, nth| {
        sim.server().get_mut::<Bag>(avatar).unwrap().0[nth].count += 1;
    });
    assert!(rate <= 1_500, "{rate}");
}

#[test]
fn an_actions_change_to_a_long_list_is_cheap() {
    let rate = bytes_a_second(|sim, player, avatar, nth| _ = sim.submit(player, avatar, Find(nth)));
    assert!(rate <= 4_000, "{rate}");
}

#[test]
fn deltas_that_come_reversed_and_repeated_show_only_lists_that_the_server_held() {
    let mut sim = simulate_bags(1);
    sim.tolerate_violations();
    let (player, avatar) = sim.player(perfect(), AURA);
    let mut length = 500;
    sim.set(avatar, bag(length));
    sim.run_for(ms(1_000));
    for rounds in [1, 3, 8, 15] {
        sim.hold(player);
        for _ in 0..rounds {
            length += 1;
            sim.set(avatar, bag(length));
            sim.run_round();
        }
        let packets = sim.release(player);
        assert!(packets.iter().all(|packet| packet.len() < 300));
        for packet in packets.iter().rev().chain(&packets) {
            sim.deliver(player, packet.clone());
            sim.step();
            let shown = sim.seen::<Bag>(player, avatar).unwrap();
            assert_eq!(shown, &bag(shown.0.len() as u32));
        }
        assert_eq!(sim.seen(player, avatar), Some(&bag(length)));
    }
}

#[test]
fn maps_stay_right_through_actions_large_edits_and_leaving_over_a_bad_link() {
    let link = distant().with_loss(0.1).with_jitter(ms(150)).with_duplication(0.1);
    for seed in 0..3 {
        let (mut sim, mut rng) = (simulate_bags(seed), fastrand::Rng::with_seed(seed));
        sim.tolerate_violations();
        let players = [(); 2].map(|()| sim.player(link, AURA));
        let scores = || Scores((0..1_000).map(|nth| (format!("player {nth}"), nth)).collect());
        for (_, avatar) in players {
            sim.set(avatar, scores());
        }
        for _ in 0..200 {
            let (player, avatar) = players[rng.usize(..2)];
            let name = format!("player {}", rng.u32(..2_000));
            let mut held = sim.server().get_mut::<Scores>(avatar).unwrap();
            match rng.u8(..20) {
                // Its delta is larger than a datagram.
                0 => held.0.values_mut().step_by(2).for_each(|score| *score += 1),
                1 => sim.set(avatar, at([0.0, 0.0, 500.0][rng.usize(..3)])),
                2..8 => _ = held.0.remove(&name),
                _ => _ = sim.submit(player, avatar, Score(name)),
            }
            sim.run_for(ms(50));
        }
        for (_, avatar) in players {
            sim.set(avatar, at(0.0));
        }
        sim.run_for(ms(8_000));
        for ((player, _), (_, avatar)) in players.into_iter().flat_map(|a| players.map(|b| (a, b)))
        {
            let truth = sim.server().get::<Scores>(avatar).cloned();
            assert!(sim.seen(player, avatar) == truth.as_ref(), "seed {seed}");
        }
    }
}
