//! SEVE, section V. Each app has a processor of its own: a frame in which it evaluates `n` moves keeps
//! it busy for `n` times their cost in virtual time, and its packets leave when that is over.

use std::{collections::HashMap, sync::atomic::Ordering, time::Duration};

use ambit_core::link::FaultyLink;
use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{ActionId, ActionStable, AmbitStats, TomlFile, prelude::*};
use bevy_ambit_testing::Simulation;
use manhattan_people::{Gait, Heading, Move, Scenario, Walker};

use super::{Finding, Lab, Table};
use crate::{
    carrier::{self, carrier},
    figures::millis,
};

const FRAME: Duration = Duration::from_millis(20);
const TICK: Duration = Duration::from_millis(2);
const MOVE_EVERY: Duration = Duration::from_millis(300);
const MOVES_EACH: u32 = 100;
const JOINING: Duration = Duration::from_secs(5);
/// A move with no response by this long after the last counts as having it then.
const PATIENCE: Duration = Duration::from_secs(10);

/// The moves that have had their stable results or their outcomes, and whether each was dropped.
#[derive(Resource, Default)]
struct Responses(Vec<(ActionId, bool)>);

struct Machine {
    app: App,
    last_frame: Duration,
    free_at: Duration,
}

impl Machine {
    fn run_frame(&mut self, now: Duration, cost: Duration) {
        let frame = now - std::mem::replace(&mut self.last_frame, now);
        self.app.insert_resource(TimeUpdateStrategy::ManualDuration(frame)).update();
        let moves =
            self.app.world().resource::<Shared<Gait>>().evaluations.swap(0, Ordering::Relaxed);
        self.free_at = now + cost * moves as u32;
    }

    fn is_due(&self, now: Duration) -> bool {
        now >= self.free_at.max(self.last_frame + FRAME)
    }
}

struct Player {
    machine: Machine,
    up: FaultyLink<Vec<u8>>,
    down: FaultyLink<Vec<u8>>,
    moves: u32,
    /// When each move with no response was due to be made.
    waiting: HashMap<ActionId, Duration>,
}

struct Measured {
    response_ms: f64,
    dropped_percent: f64,
    kilobytes_per_s: f64,
    on_server_percent: f64,
}

fn table_one() -> Scenario {
    let file = TomlFile::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../assets/seve.toml"));
    file.and_then(|file| Scenario::from_file(&file)).expect("a test reads it")
}

fn measure(scenario: &Scenario, may_drop: bool) -> Measured {
    let plugin = Scenario { move_cost: Duration::ZERO, ..scenario.clone() }.game();
    let game = move |app: &mut App| {
        app.add_plugins(plugin.clone())
            .init_resource::<Responses>()
            .add_observer(|it: On<ActionStable>, mut all: ResMut<Responses>| {
                all.0.push((it.id, false))
            })
            .add_observer(|it: On<ActionResolved<Move>>, mut all: ResMut<Responses>| {
                all.0.push((it.id, it.outcome == Outcome::Rejected(Rejection::Dropped)))
            });
        // The paper's clients never give up.
        let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
        settings.timeout = Duration::from_secs(120);
        if !may_drop {
            (settings.max_chain_reach, settings.max_chain_length) = (f32::INFINITY, usize::MAX);
        }
    };
    let machine = |app| Machine { app, last_frame: Duration::ZERO, free_at: Duration::ZERO };
    let mut server = machine(carrier::server(game.clone(), FRAME));
    carrier(&mut server.app).opening.extend(0..u64::from(scenario.bots));
    let player = |_| Player {
        machine: machine(carrier::client(game.clone(), FRAME)),
        up: FaultyLink::new(1),
        down: FaultyLink::new(2),
        moves: 0,
        waiting: default(),
    };
    let mut players = Vec::from_iter((0..scenario.bots).map(player));
    let (mut rng, link, last) =
        (fastrand::Rng::with_seed(1), &scenario.link, JOINING + MOVE_EVERY * MOVES_EACH);
    let (mut now, mut responses, mut dropped, mut bytes) = (Duration::ZERO, Vec::new(), 0, 0);

    while responses.len() + (dropped as usize) < (MOVES_EACH * scenario.bots) as usize
        && now < last + PATIENCE
    {
        now += TICK;
        if now >= server.free_at {
            carrier(&mut server.app).outgoing.drain(|peer, packet| {
                bytes += if (JOINING..last).contains(&now) { packet.len() } else { 0 };
                players[peer as usize].down.send(packet.into(), packet.len(), link, now);
            });
        }
        for (peer, Player { machine, up, down, moves, waiting }) in (0..).zip(&mut players) {
            if now >= machine.free_at {
                carrier(&mut machine.app)
                    .outgoing
                    .drain(|_, packet| _ = up.send(packet.into(), packet.len(), link, now));
                for (id, is_dropped) in
                    machine.app.world_mut().resource_mut::<Responses>().0.drain(..)
                {
                    responses
                        .extend(waiting.remove(&id).filter(|_| !is_dropped).map(|due| now - due));
                    dropped += u32::from(is_dropped);
                }
            }
            std::iter::from_fn(|| up.poll(now))
                .for_each(|packet| carrier(&mut server.app).incoming.push(peer, &packet));
            if !machine.is_due(now) {
                continue;
            }
            std::iter::from_fn(|| down.poll(now))
                .for_each(|packet| carrier(&mut machine.app).incoming.push(0, &packet));
            let (world, first) =
                (machine.app.world_mut(), JOINING + MOVE_EVERY * peer as u32 / scenario.bots);
            while *moves < MOVES_EACH && first + MOVE_EVERY * *moves <= now {
                let avatar = world
                    .query_filtered::<Entity, With<Controlled>>()
                    .single(world)
                    .expect("it has joined by now");
                // As in the paper, an avatar turns only when it bumps into something.
                let kept = world.get::<Walker>(avatar).filter(|_| *moves > 0).map(|it| it.heading);
                let heading = kept.unwrap_or_else(|| Heading::random(&mut rng));
                let step = world.resource::<Shared<Gait>>().walk(heading);
                waiting.insert(
                    Simulation::submit_in(world, avatar, step),
                    first + MOVE_EVERY * *moves,
                );
                *moves += 1;
            }
            machine.run_frame(now, scenario.move_cost);
        }
        if server.is_due(now) {
            server.run_frame(now, scenario.move_cost);
        }
    }
    responses.extend(players.iter().flat_map(|it| it.waiting.values()).map(|due| now - *due));
    let on_server = server.app.world().resource::<AmbitStats>().actions_evaluated;
    Measured {
        on_server_percent: 100.0 * on_server as f64 / f64::from(MOVES_EACH * scenario.bots),
        response_ms: millis(responses.iter().sum()) / responses.len() as f64,
        dropped_percent: f64::from(100 * dropped) / f64::from(MOVES_EACH * scenario.bots),
        kilobytes_per_s: bytes as f64 / 1e3 / (last - JOINING).as_secs_f64(),
    }
}

pub fn response(lab: &Lab) -> Finding {
    let modes = [
        (Evaluation::Server, true),
        (Evaluation::Broadcast, true),
        (Evaluation::Client, true),
        (Evaluation::Broadcast, false),
    ];
    let run = |bots, (evaluation, is_limited): (_, bool)| {
        let mut scenario = Scenario { bots, evaluation, ..table_one() };
        scenario.link.bandwidth.take_if(|_| !is_limited);
        lab.done(measure(&scenario, true))
    };
    let runs = [8, 16, 24, 32, 40, 48, 64].map(|bots| (bots, modes.map(|mode| run(bots, mode))));
    let table = |what, of: fn(&Measured) -> f64| {
        Table::new(
            ("clients", what),
            &["central", "broadcast", "client evaluation", "broadcast on an unlimited link"],
            runs.iter().map(|(bots, it)| (bots, it.iter().map(of).collect())),
        )
    };
    let (times, traffic) = (
        table("mean response, ms", |it| it.response_ms),
        table("KB a second from the server", |it| it.kilobytes_per_s),
    );
    let growth = |table: &Table, mode, to| table.column(mode)[to] / table.column(mode)[0];
    Finding {
        paper: "central and broadcast collapse at 30 to 32 clients, client evaluation stays flat, and broadcast traffic is quadratic",
        // Three times the clients is nine times the traffic if it is quadratic, and three if it is linear.
        holds: growth(&times, 0, 6) > 5.0
            && growth(&times, 1, 6) > 5.0
            && growth(&times, 2, 6) < 1.5
            && growth(&traffic, 3, 2) > 6.0,
        tables: vec![times, traffic, table("percent of moves dropped", |it| it.dropped_percent)],
    }
}

pub fn density(lab: &Lab) -> Finding {
    // The paper's avatars start 4 apart and then walk off, so wider spacings stand for later on.
    let runs = [4.0, 8.0, 12.0, 16.0, 32.0].map(|spacing: f32| {
        let run = |(sight, may_drop, is_limited): (_, _, bool)| {
            let (zones, start_within) =
                (ConsistencyZones::new([Zone::within(sight)]), Some(spacing * 60_f32.sqrt()));
            // The walls are as dense as before.
            let mut scenario = Scenario {
                bots: 60,
                side: 250.0,
                walls: 6_250,
                start_within,
                zones,
                ..table_one()
            };
            scenario.link.bandwidth.take_if(|_| !is_limited);
            lab.done(measure(&scenario, may_drop))
        };
        (
            spacing,
            [(30.0, false, true), (30.0, true, true), (10.0, true, true), (10.0, true, false)]
                .map(run),
        )
    });
    let table = |what, of: fn(&Measured) -> f64| {
        let rows = runs.iter().map(|(spacing, it)| (spacing, it.iter().map(of).collect()));
        Table::new(
            ("mean spacing", what),
            &[
                "never dropping",
                "dropping, visibility 30",
                "dropping, visibility 10",
                "that, on an unlimited link",
            ],
            rows,
        )
    };
    Finding {
        paper: "dropping 1.5% to 7.5% of moves keeps the response flat, where without that the clients bog down",
        holds: runs[0].1[1..3].iter().all(|it| {
            it.response_ms < runs[0].1[0].response_ms.min(1_000.0)
                && (0.1..10.0).contains(&it.dropped_percent)
        }),
        tables: vec![
            table("mean response, ms", |it| it.response_ms),
            table("percent of moves dropped", |it| it.dropped_percent),
            table("percent of moves that the server evaluates", |it| it.on_server_percent),
        ],
    }
}
