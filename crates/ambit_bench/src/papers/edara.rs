//! Edara, Balan and Datta, section 6.4. Clarity is worked out here from what the clients have, and
//! not read from the server.

use ambit_core::budget::DATAGRAM_OVERHEAD;
use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_testing::{Player, Simulation};
use serde::{Deserialize, Serialize};

use super::{Finding, Lab, Table};
use crate::{figures::Mean, walk::ROUND};

const NODES: usize = 500;
/// The paper does not give the size of its space. In this cube an event concerns about 25 nodes.
const SIDE: f32 = 100.0;
/// Each ring's radius, fuzziness, and latency in rounds.
const RINGS: [(f32, f32, u32); 3] = [(5.0, 0.0, 1), (15.0, 0.2, 2), (25.0, 0.3, 3)];
const MESSAGES_PER_S: f64 = 1_000.0;
const ROUNDS: u32 = 100;
/// A client is judged over this many at a time.
const EPOCH: u32 = 20;
const SCHEDULERS: [Scheduler; 3] =
    [Scheduler::MaxProfit, Scheduler::MaxJobCount, Scheduler::EarliestDeadline];

/// The round of a node's last event, in 30 bytes.
#[derive(Component, Serialize, Deserialize)]
struct State([u8; 4], [u8; 26]);

struct Space {
    sim: Simulation,
    nodes: Vec<(Player, Entity, Vec3)>,
    round: u32,
}

/// For each node and ring: the updates that were due, and those that came in time.
type Tally = Vec<[(u32, u32); 3]>;

impl Space {
    fn new(places: impl Iterator<Item = Vec3>) -> Self {
        let mut sim = Simulation::new(1, |app| _ = app.replicate::<State>());
        sim.skip_checks();
        sim.set_frame(ROUND);
        let players = Vec::from_iter(places.map(|at| (sim.dial(default(), |_| {}), at)));
        sim.run_for(ROUND * 10);
        let zones = RINGS.map(|(radius, fuzziness, rounds)| {
            Zone::within(radius).fuzziness(fuzziness).latency(ROUND * rounds)
        });
        let node = |(player, at)| {
            let ties = (Pivot::of(sim.client_entity(player)), ConsistencyZones::new(zones));
            (
                player,
                sim.server()
                    .spawn((
                        Replicated,
                        Transform::from_translation(at),
                        State([0; 4], [0; 26]),
                        ties,
                    ))
                    .id(),
                at,
            )
        };
        let nodes = players.into_iter().map(node).collect();
        sim.run_for(ROUND * 20);
        Self { sim, nodes, round: 0 }
    }

    /// Lets what was late arrive, and then limits the server.
    fn ration(&mut self, scheduler: Scheduler, budget: Option<u64>) {
        for budget in [None, budget] {
            let mut settings = self.sim.server().resource_mut::<AmbitSettings>();
            (settings.scheduler, settings.server_budget) = (scheduler, budget);
            self.sim.run_for(ROUND * 12);
        }
    }

    /// Runs these rounds, each a list of the nodes that have an event, and then until the last are due.
    fn play(&mut self, events: &[Vec<usize>]) -> Vec<Tally> {
        let mut tallies =
            vec![vec![[(0, 0); 3]; self.nodes.len()]; events.len().div_ceil(EPOCH as usize)];
        let first = self.round + 1;
        for nth in 0..events.len() + RINGS.len() {
            self.round += 1;
            for &node in events.get(nth).into_iter().flatten() {
                self.sim
                    .server()
                    .entity_mut(self.nodes[node].1)
                    .insert(State(self.round.to_le_bytes(), [0; 26]));
            }
            self.sim.step();
            for (ring, then) in (0..RINGS.len())
                .filter_map(|ring| Some((ring, (nth + 1).checked_sub(RINGS[ring].2 as usize)?)))
            {
                for &(_, entity, place) in
                    events.get(then).into_iter().flatten().map(|node| &self.nodes[*node])
                {
                    let is_in_ring = |at: Vec3| {
                        RINGS.iter().position(|it| at.distance(place) <= it.0) == Some(ring)
                    };
                    for (viewer, &(player, ..)) in self
                        .nodes
                        .iter()
                        .enumerate()
                        .filter(|(_, it)| it.1 != entity && is_in_ring(it.2))
                    {
                        let has_it = self
                            .sim
                            .seen::<State>(player, entity)
                            .is_some_and(|it| u32::from_le_bytes(it.0) >= first + then as u32);
                        let (due, in_time) = &mut tallies[then / EPOCH as usize][viewer][ring];
                        (*due, *in_time) = (*due + 1, *in_time + u32::from(has_it));
                    }
                }
            }
        }
        tallies
    }

    /// Just after [`play`](Self::play): the seconds since the oldest of its events that a node in reach still lacks.
    fn longest_wait(&self, events: &[Vec<usize>]) -> f64 {
        let first = self.round + 1 - (events.len() + RINGS.len()) as u32;
        let is_lacking = |round, &(_, entity, place): &(Player, Entity, Vec3)| {
            let mut in_reach =
                self.nodes.iter().filter(|node| node.2.distance(place) <= RINGS[2].0);
            in_reach.any(|node| {
                self.sim
                    .seen::<State>(node.0, entity)
                    .is_none_or(|it| u32::from_le_bytes(it.0) < round)
            })
        };
        let oldest = (first..)
            .zip(events)
            .find(|(round, nodes)| nodes.iter().any(|node| is_lacking(*round, &self.nodes[*node])));
        oldest.map_or(0.0, |(round, _)| (ROUND * (self.round + 1 - round)).as_secs_f64())
    }

    /// The bytes a second that would carry the paper's rate of messages, each with its packet's headers.
    fn budget(&mut self, events: &[Vec<usize>]) -> u64 {
        self.ration(default(), None);
        let mut play = |events: &[Vec<usize>]| {
            let before = self.sim.server().resource::<AmbitStats>().payload_bytes_sent;
            let updates: u32 = self.play(events).iter().flatten().flatten().map(|it| it.0).sum();
            (
                (self.sim.server().resource::<AmbitStats>().payload_bytes_sent - before) as f64,
                f64::from(updates),
            )
        };
        // The answers to pings go whatever happens, and are no part of a message.
        let ((busy, updates), (idle, _)) = (play(events), play(&vec![Vec::new(); events.len()]));
        (MESSAGES_PER_S * ((busy - idle) / updates + DATAGRAM_OVERHEAD as f64)) as u64
    }
}

fn consistent_percent(tallies: &[Tally]) -> f64 {
    let mut mean = Mean::default();
    for rings in tallies.iter().flatten() {
        let is_clear = |(&(due, in_time), ring): (&(u32, u32), (f32, f32, u32))| {
            in_time as f32 >= (1.0 - ring.1) * due as f32
        };
        mean.add(if rings.iter().zip(RINGS).all(is_clear) { 100.0 } else { 0.0 });
    }
    mean.get()
}

pub fn run(lab: &Lab) -> Finding {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut space = Space::new((0..NODES).map(|_| vec3(rng.f32(), rng.f32(), rng.f32()) * SIDE));
    let mut events =
        |rate: usize| Vec::from_iter((0..ROUNDS).map(|_| rng.choose_multiple(0..NODES, rate / 10)));
    let budget = space.budget(&events(10));
    let row = |rate| {
        let events = events(rate);
        let measure = |scheduler| {
            space.ration(scheduler, Some(budget));
            let consistent = consistent_percent(&space.play(&events));
            lab.done([consistent, space.longest_wait(&events)])
        };
        (rate, SCHEDULERS.map(measure))
    };
    let rows = [10, 30, 50, 70, 80].map(row);
    let table = |what, nth: usize| {
        let rows = rows.map(|(rate, runs)| (rate, runs.map(|figures| figures[nth]).into()));
        Table::new(("events a second", what), &["Max-Profit", "Max-Job-Count", "EDF"], rows)
    };
    let consistency = table("percent of clients that are consistent", 0);
    let waits = table("seconds that the oldest event has waited at the end", 1);

    // An event in the middle of three full rings, as often as the outer one's latency allows. The
    // first may use what an idle budget has saved, so only the last epoch counts.
    let burst = |each: usize| {
        let places = [3.0, 10.0, 20.0]
            .into_iter()
            .flat_map(|radius| std::iter::repeat_n(Vec3::X * radius, each));
        let mut space = Space::new([Vec3::ZERO].into_iter().chain(places));
        space.ration(Scheduler::MaxProfit, Some(budget));
        let events = Vec::from_iter(
            (0..2 * EPOCH).map(|round| Vec::from_iter((round % 3 == 0).then_some(0))),
        );
        let (tally, count) = (
            space.play(&events).remove(1),
            events[EPOCH as usize..].iter().flatten().count() as f64,
        );
        lab.done((
            each,
            Vec::from_iter(
                (0..3).map(|ring| tally.iter().map(|it| f64::from(it[ring].1) / count).sum()),
            ),
        ))
    };
    let capacity = Table::new(
        ("clients in each ring", "clients that get each event in time"),
        &["inner", "middle", "outer"],
        [80, 100, 130].map(burst),
    );
    // By a client in a hundred, on average. Less could be the seed's doing.
    let total = |column| consistency.column(column).iter().sum::<f64>();
    let is_better = |a, b| total(a) > total(b) + consistency.rows.len() as f64;
    let served = |row: usize| &capacity.rows[row].1;
    Finding {
        claims: vec![
            ("Max-Profit keeps more clients consistent than Max-Job-Count", is_better(0, 1)),
            ("Max-Job-Count keeps more than EDF", is_better(1, 2)),
            (
                "Max-Profit keeps most clients consistent at 70 events a second",
                consistency.column(0)[3] >= 60.0,
            ),
            (
                "100 clients a ring is the limit",
                served(1).iter().all(|it| *it >= 95.0) && served(2).iter().any(|it| *it < 100.0),
            ),
        ],
        tables: vec![consistency, waits, capacity],
    }
}
