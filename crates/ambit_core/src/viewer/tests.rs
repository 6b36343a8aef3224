//! The checks that a viewer skips, and the R-trees, against looking at every pair in every round.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;
use glam::Vec3;
use proptest::prelude::*;

use super::*;
use crate::{
    masters::{InterestProfile, Place},
    zones::{Zone, ZoneShape, Zones},
};

const SIDE: f32 = 1_000.0;

struct Mover {
    at: Vec3,
    velocity: Vec3,
    top_speed: f32,
}

fn vector(rng: &mut Rng, size: f32) -> Vec3 {
    Vec3::new(rng.f32() - 0.5, rng.f32() - 0.5, 0.0) * size
}

impl Mover {
    /// Its top speed need not be the truth.
    fn new(rng: &mut Rng) -> Self {
        Self {
            at: vector(rng, SIDE),
            velocity: Vec3::ZERO,
            top_speed: [0.0, 0.0, 10.0, 300.0][rng.usize(..4)],
        }
    }

    fn step(&mut self, rng: &mut Rng, seconds: f32) {
        match rng.u32(..400) {
            0 => self.at = vector(rng, SIDE),
            1 => self.velocity = vector(rng, 1_500.0),
            2..10 => self.velocity = vector(rng, 80.0),
            10..16 => self.velocity = Vec3::ZERO,
            _ => {}
        }
        self.velocity *=
            if self.at.dot(self.velocity) > 0.0 && self.at.length() > SIDE { -1.0 } else { 1.0 };
        self.at += self.velocity * seconds;
    }
}

struct Thing {
    row: Row,
    id: NetId,
    mover: Mover,
    aura: f32,
}

impl Thing {
    fn new(rng: &mut Rng, masters: &mut Masters) -> Self {
        let ((row, id), mover) = (masters.insert(), Mover::new(rng));
        let aura = [0.0, 0.0, 30.0, 200.0][rng.usize(..4)];
        masters.set_profile(
            row,
            InterestProfile { aura, top_speed: mover.top_speed, ..InterestProfile::default() },
        );
        Self { row, id, mover, aura }
    }
}

struct Player {
    viewer: Viewer,
    pivots: Vec<Mover>,
    zones: Arc<Zones>,
    /// The zone of each thing that the naive method has in view.
    expected: BTreeMap<NetId, usize>,
}

impl Player {
    /// Edara's naive method, with the viewer's radius.
    fn expect(&mut self, things: &[Thing], round: &Round) {
        let zone_of = |thing: &Thing| {
            let from_each = self.pivots.iter().map(|pivot| {
                let distance = self.zones.distance(thing.mover.at - pivot.at) - thing.aura;
                let edge = 150.0 + (pivot.top_speed + thing.mover.top_speed) * round.look_ahead;
                let zone = self.zones.rings.index_at(distance).unwrap_or(2);
                (distance <= edge, (distance <= edge * (1.0 + round.edge_margin)).then_some(zone))
            });
            let stays = from_each.clone().any(|(inside, _)| inside)
                || self.expected.contains_key(&thing.id);
            Some((thing.id, from_each.filter_map(|(_, zone)| zone).min().filter(|_| stays)?))
        };
        self.expected = things.iter().filter_map(zone_of).collect();
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..crate::wire::seeded() })]

    #[test]
    fn views_and_relevant_sets_equal_the_naive_methods(seed: u64) {
        let (rng, mut masters) = (&mut Rng::with_seed(seed), Masters::default());
        let mut things: Vec<_> = (0..150).map(|_| Thing::new(rng, &mut masters)).collect();
        let mut players = Vec::from_iter((0..6).map(|id| {
            let rings = [40.0, 90.0, 150.0].map(Zone::within).to_vec().try_into().unwrap();
            let shape = [ZoneShape::Round, ZoneShape::Square][rng.usize(..2)];
            let pivots = (0..=id / 4).map(|_| Mover::new(rng)).collect();
            Player { viewer: Viewer::new(ViewerId(id), SharedCongestion::default()), pivots, zones: Arc::new(Zones { shape, ..Zones::new(rings) }), expected: BTreeMap::new() }
        }));
        // The deadlines' clock wraps during the run.
        let now = Duration::from_millis(u64::from(u32::MAX) - 10_000);
        let mut round = Round { now, edge_margin: 0.05, look_ahead: 0.3, ..Round::default() };
        let (mut pairs, mut holders) = (0, Holders::default());
        for _ in 0..300 {
            let elapsed = Duration::from_micros(if rng.u8(..50) == 0 { 3_000_000 } else { rng.u64(80_000..120_000) });
            round.now += elapsed;
            round.real_time += elapsed;
            for thing in &mut things {
                if rng.u32(..1_000) == 0 {
                    masters.remove(thing.row);
                    *thing = Thing::new(rng, &mut masters);
                }
                thing.mover.step(rng, elapsed.as_secs_f32());
                masters.place(thing.row, Place::At(thing.mover.at));
            }
            masters.begin_round(round.now);
            for player in &mut players {
                for pivot in &mut player.pivots {
                    pivot.step(rng, elapsed.as_secs_f32());
                }
                let viewpoint = |pivot: &Mover| Viewpoint { centre: pivot.at, layer: 0, zones: &player.zones, top_speed: pivot.top_speed };
                let (viewpoints, mut scratch) = (Vec::from_iter(player.pivots.iter().map(viewpoint)), RoundScratch::default());
                player.viewer.collect_jobs(&masters, &round, &Interest { viewpoints: &viewpoints, owned: &[], allows: None }, None, &mut scratch);
                player.viewer.pack(&masters, &round, &std::mem::take(&mut scratch.jobs), 0, &mut scratch);
                player.viewer.acknowledge_all(round.real_time);
                holders.apply(&scratch.view_changes);
                player.expect(&things, &round);
                let seen = player.viewer.statuses(&masters, round.now).map(|status| (status.id, status.zone));
                prop_assert_eq!(&BTreeMap::from_iter(seen), &player.expected);
            }

            for thing in &things {
                let expected = (0..).zip(&players).filter(|(_, player)| player.expected.contains_key(&thing.id));
                let expected = Vec::from_iter(expected.map(|(id, _)| ViewerId(id)));
                pairs += expected.len();
                prop_assert_eq!(holders.of([(thing.row, thing.id)].into_iter()), expected);
            }
        }
        prop_assert!(pairs > 5_000);
    }
}
