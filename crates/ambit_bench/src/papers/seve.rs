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

type Tuning = fn(&mut AmbitSettings);

/// The moves that have had their stable results or their outcomes, and whether each was dropped.
#[derive(Resource, Default)]
struct Responses(Vec<(ActionId, bool)>);

struct Machine {
    app: App,
    last_frame: Duration,
    free_at: Duration,
    busy: Duration,
}

impl Machine {
    fn run_frame(&mut self, now: Duration, cost: Duration) {
        let frame = now - std::mem::replace(&mut self.last_frame, now);
        self.app.insert_resource(TimeUpdateStrategy::ManualDuration(frame)).update();
        let moves =
            self.app.world().resource::<Shared<Gait>>().evaluations.swap(0, Ordering::Relaxed);
        self.free_at = now + cost * moves as u32;
        self.busy += self.free_at - now;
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
    /// How long each of the others took. One that is dropped after its stable result counts only as dropped.
    responses: HashMap<ActionId, Duration>,
}

struct Measured {
    response_ms: f64,
    dropped_percent: f64,
    kilobytes_per_s: f64,
    on_server_percent: f64,
    client_busy_percent: f64,
}

fn table_one() -> Scenario {
    let file = TomlFile::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../assets/seve.toml"));
    file.and_then(|file| Scenario::from_file(&file)).expect("a test reads it")
}

fn measure(scenario: &Scenario, tuning: Tuning) -> Measured {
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
        tuning(&mut settings);
    };
    let machine = |app| Machine {
        app,
        last_frame: Duration::ZERO,
        free_at: Duration::ZERO,
        busy: Duration::ZERO,
    };
    let mut server = machine(carrier::server(game.clone(), FRAME));
    carrier(&mut server.app).opening.extend(0..u64::from(scenario.bots));
    let player = |_| Player {
        machine: machine(carrier::client(game.clone(), FRAME)),
        up: FaultyLink::new(1),
        down: FaultyLink::new(2),
        moves: 0,
        waiting: default(),
        responses: default(),
    };
    let mut players = Vec::from_iter((0..scenario.bots).map(player));
    let (mut rng, link, last) =
        (fastrand::Rng::with_seed(1), &scenario.link, JOINING + MOVE_EVERY * MOVES_EACH);
    let (mut now, mut dropped, mut bytes) = (Duration::ZERO, 0, 0);
    let is_playing = |player: &Player| {
        player.moves < MOVES_EACH
            || player.machine.app.world().resource::<AmbitStats>().actions_pending > 0
    };

    while players.iter().any(is_playing) && now < last + PATIENCE {
        now += TICK;
        if now >= server.free_at {
            carrier(&mut server.app).outgoing.drain(|peer, packet| {
                bytes += if (JOINING..last).contains(&now) { packet.len() } else { 0 };
                players[peer as usize].down.send(packet.into(), packet.len(), link, now);
            });
        }
        for (peer, Player { machine, up, down, moves, waiting, responses }) in
            (0..).zip(&mut players)
        {
            if now >= machine.free_at {
                carrier(&mut machine.app)
                    .outgoing
                    .drain(|_, packet| _ = up.send(packet.into(), packet.len(), link, now));
                for (id, is_dropped) in
                    machine.app.world_mut().resource_mut::<Responses>().0.drain(..)
                {
                    responses.extend(waiting.remove(&id).map(|due| (id, now - due)));
                    if is_dropped {
                        responses.remove(&id);
                        dropped += 1;
                    }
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
    let mut responses =
        Vec::from_iter(players.iter().flat_map(|it| it.responses.values().copied()));
    responses.extend(players.iter().flat_map(|it| it.waiting.values()).map(|due| now - *due));
    let on_server = server.app.world().resource::<AmbitStats>().actions_evaluated;
    let busy: Duration = players.iter().map(|it| it.machine.busy).sum();
    Measured {
        client_busy_percent: 100.0 * busy.div_duration_f64((now - JOINING) * scenario.bots),
        on_server_percent: 100.0 * on_server as f64 / f64::from(MOVES_EACH * scenario.bots),
        response_ms: millis(responses.iter().sum()) / responses.len() as f64,
        dropped_percent: f64::from(100 * dropped) / f64::from(MOVES_EACH * scenario.bots),
        kilobytes_per_s: bytes as f64 / 1e3 / (last - JOINING).as_secs_f64(),
    }
}

pub fn response(lab: &Lab) -> Finding {
    let modes: [(_, Tuning); 4] = [
        (Evaluation::Server, |_| {}),
        (Evaluation::Broadcast, |_| {}),
        (Evaluation::Client, |_| {}),
        (Evaluation::Client, |settings| settings.push_share = Some(0.5)),
    ];
    let run = |bots, (evaluation, tuning)| {
        lab.done(measure(&Scenario { bots, evaluation, ..table_one() }, tuning))
    };
    let runs = [8, 16, 24, 32, 40, 48, 64].map(|bots| (bots, modes.map(|mode| run(bots, mode))));
    let table = |what, of: fn(&Measured) -> f64| {
        Table::new(
            ("clients", what),
            &["central", "broadcast", "client evaluation", "that, with pushing"],
            runs.iter().map(|(bots, it)| (bots, it.iter().map(of).collect())),
        )
    };
    let (times, traffic) = (
        table("mean response, ms", |it| it.response_ms),
        table("KB a second from the server", |it| it.kilobytes_per_s),
    );
    let growth = |table: &Table, mode, to| table.column(mode)[to] / table.column(mode)[0];
    // A central server that has collapsed sends less, since it answers fewer moves.
    let before_collapse = || runs.iter().map(|(_, it)| it).filter(|it| it[0].response_ms < 1_000.0);
    Finding {
        claims: vec![
            (
                "central and broadcast collapse",
                growth(&times, 0, 6) > 5.0 && growth(&times, 1, 6) > 5.0,
            ),
            ("client evaluation stays flat", growth(&times, 2, 6) < 1.5),
            // Three times the clients is nine times the traffic if it is quadratic, and three if it is linear.
            ("broadcast traffic is quadratic", growth(&traffic, 1, 2) > 6.0),
            (
                "client evaluation sends about what central does, until that collapses",
                before_collapse().count() >= 3
                    && before_collapse()
                        .all(|it| it[2].kilobytes_per_s <= 1.5 * it[0].kilobytes_per_s),
            ),
        ],
        tables: vec![times, traffic, table("percent of moves dropped", |it| it.dropped_percent)],
    }
}

pub fn density(lab: &Lab) -> Finding {
    let never_drop: Tuning = |settings| {
        settings.max_chain_reach = f32::INFINITY;
        (settings.max_chain_length, settings.max_takeovers) = (usize::MAX, usize::MAX);
    };
    let modes: [(f32, Tuning); 4] =
        [(30.0, never_drop), (10.0, |_| {}), (30.0, |_| {}), (100.0, |_| {})];
    // The paper does not say whether this world has walls. Table I's density of them keeps a crowd where it is.
    let crowds = [
        ("open", 0, 4.0),
        ("open", 0, 8.0),
        ("walled", 6_250, 4.0),
        ("walled", 6_250, 8.0),
        ("walled", 6_250, 12.0),
        ("walled", 6_250, 16.0),
    ];
    let runs = crowds.map(|(world, walls, spacing): (_, _, f32)| {
        let run = |(sight, tuning)| {
            let (zones, start_within) =
                (ConsistencyZones::new([Zone::within(sight)]), Some(spacing * 60_f32.sqrt()));
            let scenario =
                Scenario { bots: 60, side: 250.0, walls, start_within, zones, ..table_one() };
            lab.done(measure(&scenario, tuning))
        };
        (format!("{world}, {spacing}"), modes.map(run))
    });
    let table = |what, of: fn(&Measured) -> f64| {
        let rows = runs.iter().map(|(crowd, it)| (crowd, it.iter().map(of).collect()));
        Table::new(
            ("the world, and the spacing at the start", what),
            &["never dropping", "visibility 10", "visibility 30", "visibility 100"],
            rows,
        )
    };
    let papers_crowds = || [0, 2].into_iter().flat_map(|row| &runs[row].1[1..]);
    Finding {
        claims: vec![
            ("with no dropping, a dense crowd bogs down", runs[0].1[0].response_ms > 1_000.0),
            (
                "dropping keeps the response under a second",
                papers_crowds().all(|it| it.response_ms < 1_000.0),
            ),
            (
                "that takes under a tenth of the moves",
                papers_crowds().all(|it| it.dropped_percent < 10.0),
            ),
        ],
        tables: vec![
            table("mean response, ms", |it| it.response_ms),
            table("percent of moves dropped", |it| it.dropped_percent),
            table("percent of moves that the server evaluates", |it| it.on_server_percent),
            table("percent of the time that a client evaluates", |it| it.client_busy_percent),
        ],
    }
}
