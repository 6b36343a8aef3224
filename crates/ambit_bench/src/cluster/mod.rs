//! Traders walk across a cluster of real processes, while its servers and its services fail.

mod fleet;
pub mod server;
mod services;

use std::time::{Duration, Instant};

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_store::Location;
use bevy_ambit_testing::Simulation;
use clap::value_parser;
use serde_json::{Value, json};

use self::{
    fleet::Fleet,
    server::{Counts, Pulse, Walk},
    services::{Services, processor_time},
};
use crate::{
    Fallible,
    audit::Audit,
    crowd::{Crowd, PATIENCE},
    figures::millis,
    traders::{self, Goods, Ground},
};

/// The clients share one thread.
const FRAME: Duration = Duration::from_millis(33);
/// Each player has this much ground, and so sees about nine others.
const AREA_EACH: f32 = 900.0;
/// How often each player picks a new place to walk to, and gives an item to someone in view.
const WALKS_EVERY: Duration = Duration::from_secs(4);
const GIVES_EVERY: Duration = Duration::from_secs(8);
/// After a fault, how long the cluster gets before the failed part returns, and again before the next fault.
const RESPITE: Duration = Duration::from_secs(6);
/// A client looks for another server after about this long, which no handoff takes otherwise.
const STRANDED: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Workload {
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(2..=32))]
    servers: u32,
    #[arg(long, default_value_t = 400, value_parser = value_parser!(u64).range(2..=4_000))]
    players: u64,
    /// How many times to send a server SIGKILL, and later start another
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(..=1_000))]
    kills: u32,
    /// How many times to send one SIGSTOP, and later SIGCONT
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=1_000))]
    pauses: u32,
    /// Crash this service, and start it again 3 s later; may be repeated
    #[arg(long, value_parser = ["nats", "postgres"])]
    restart: Vec<String>,
    /// How long to measure the costs for, before the first fault
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=3_600))]
    seconds: u64,
}

/// A time in which a client heard nothing of its avatar, and after which it had another server, or the
/// same one again after a long wait.
struct Gap {
    server: u32,
    from: Instant,
    until: Instant,
}

#[derive(Resource, Default)]
struct Heard {
    last: Option<(u32, Instant)>,
    gaps: Vec<Gap>,
    disconnections: u64,
}

fn client(app: &mut App) {
    let listen = |pulse: Single<&Pulse, Changed<Pulse>>, mut heard: ResMut<Heard>| {
        let until = Instant::now();
        let last = heard.last.replace((pulse.server, until));
        let gap = last.filter(|(server, from)| *server != pulse.server || until - *from > STRANDED);
        heard.gaps.extend(gap.map(|(server, from)| Gap { server, from, until }));
    };
    app.add_plugins(server::game)
        .init_resource::<Heard>()
        .add_systems(Update, listen)
        .add_observer(|_: On<Disconnected>, mut heard: ResMut<Heard>| heard.disconnections += 1);
}

struct Run {
    crowd: Crowd,
    fleet: Fleet,
    ground: Ground,
    is_playing: bool,
    frames: Vec<Duration>,
}

impl Run {
    fn heard(&self) -> impl Iterator<Item = &Heard> {
        self.crowd.apps.iter().map(|app| app.world().resource())
    }

    fn step(&mut self) -> Fallible<()> {
        let (started, frame) = (Instant::now(), self.frames.last().copied().unwrap_or(FRAME));
        for player in (0..self.crowd.apps.len()).filter(|_| self.is_playing) {
            let (rng, world) = (&mut self.crowd.rng, self.crowd.apps[player].world_mut());
            if rng.f32() < frame.div_duration_f32(WALKS_EVERY)
                && let Some(avatar) =
                    world.query_filtered::<Entity, With<Controlled>>().iter(world).next()
            {
                Simulation::submit_in(world, avatar, Walk(self.ground.spot(rng)));
            }
            if rng.f32() < frame.div_duration_f32(GIVES_EVERY) {
                self.crowd.give(player);
            }
        }
        self.crowd.apps.iter_mut().for_each(App::update);
        std::thread::sleep(FRAME.saturating_sub(started.elapsed()));
        self.frames.push(started.elapsed());
        self.fleet.listen()
    }

    fn run_for(&mut self, length: Duration) -> Fallible<()> {
        let started = Instant::now();
        while started.elapsed() < length {
            self.step()?;
        }
        Ok(())
    }

    fn run_until(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Fallible<()> {
        let started = Instant::now();
        while !done(self) {
            if started.elapsed() > PATIENCE {
                return Err(format!("gave up waiting for {what}").into());
            }
            self.step()?;
        }
        Ok(())
    }

    /// Runs until there are this many servers, and every player has just heard of its avatar.
    fn recover(&mut self, servers: usize) -> Fallible<()> {
        self.run_until("the servers to join", |run| run.fleet.serving().len() == servers)?;
        let since = Instant::now();
        self.run_until("every player to have a server", |run| {
            run.heard().all(|it| it.last.is_some_and(|(_, at)| at > since))
        })
    }

    /// What an undisturbed cluster costs.
    fn measure(&mut self, length: Duration) -> Fallible<Value> {
        let services = || ["postgres", "nats-server"].map(processor_time);
        let (before, services_before) =
            (Vec::from_iter(self.fleet.members.iter().map(|it| it.counts)), services());
        self.run_for(length)?;
        let pairs = || self.fleet.members.iter().map(|it| it.counts).zip(&before);
        let mean = |of: &dyn Fn(&Counts) -> f64| {
            pairs().map(|(now, _)| of(&now.0)).sum::<f64>() / before.len() as f64
        };
        let rate = |of: &dyn Fn(&Counts) -> f64| {
            pairs()
                .map(|(now, then)| (of(&now.0) - of(&then.0)) / (now.1 - then.1).as_secs_f64())
                .sum::<f64>()
                / before.len() as f64
        };
        let cores = |n: usize| {
            services()[n].saturating_sub(services_before[n]).div_duration_f64(length)
                / before.len() as f64
        };
        Ok(json!({
            "players": mean(&|it| it.players as f64),
            "replicas": mean(&|it| it.replicas as f64),
            "frame_ms_per_s": rate(&|it| millis(it.busy)),
            "cluster_ms_per_s": rate(&|it| millis(it.cluster_busy)),
            "bus_bytes_per_s": rate(&|it| it.bus_bytes as f64),
            "bus_packets_per_s": rate(&|it| it.bus_packets as f64),
            "commits_per_s": rate(&|it| it.commits as f64),
            "joint_actions_per_s": rate(&|it| it.joint_actions as f64),
            "postgres_cores": cores(0),
            "nats_cores": cores(1),
        }))
    }

    /// The gaps of the handoffs, and the time from a fault to each stranded client's next update.
    fn gaps(&self, outages: &[(Instant, Instant)]) -> [Vec<Duration>; 2] {
        let (mut handoffs, mut failovers) = (Vec::new(), Vec::new());
        for &Gap { server, from, until } in self.heard().flat_map(|heard| &heard.gaps) {
            // One that was being handed to the victim just then had another server last.
            let struck_it = |(victim, at): &&(u32, Instant)| {
                *at < until
                    && (*victim == server || (until - from > STRANDED && from < *at + STRANDED))
            };
            match self.fleet.victims.iter().find(struck_it) {
                Some((_, at)) => failovers.push(until - *at),
                None if outages.iter().any(|(start, end)| from < *end && *start < until) => {}
                None => handoffs.push(until - from),
            }
        }
        [handoffs, failovers]
    }
}

fn percentile(times: &mut [Duration], share: f64) -> Option<f64> {
    times.sort_unstable();
    times.get(((times.len() as f64 * share).ceil() as usize).saturating_sub(1)).copied().map(millis)
}

pub fn run(
    Workload { servers, players, kills, pauses, restart, seconds }: &Workload,
) -> Fallible<Value> {
    let Some(services) = Services::find() else { match Services::start_and_rerun()? {} };
    rlimit::increase_nofile_limit(3 * players + 256)?;
    let (database, servers) = (services.create_database()?, *servers as usize);
    let ground = Ground((*players as f32 * AREA_EACH).sqrt());
    let fleet = Fleet::new(vec![
        "cluster-server".into(),
        format!("--database={database}"),
        format!("--side={}", ground.0),
    ]);
    let mut run = Run {
        crowd: Crowd::new(*players, client),
        fleet,
        ground,
        is_playing: false,
        frames: Vec::new(),
    };
    (0..servers).try_for_each(|_| run.fleet.start_one())?;
    run.run_until("the servers to join", |run| run.fleet.serving().len() == servers)?;
    let addresses = Vec::from_iter(run.fleet.members.iter().filter_map(|it| Some(it.joined?.1)));
    run.crowd.dial(&addresses, &run.fleet.key);
    run.recover(servers)?;
    // Three in four start on the wrong server. Those handoffs are not counted, since nobody walked.
    run.run_for(Duration::from_secs(3))?;
    run.crowd.apps.iter_mut().for_each(|app| app.world_mut().resource_mut::<Heard>().gaps.clear());
    run.is_playing = true;
    let each_server = run.measure(Duration::from_secs(*seconds))?;

    for fault in 0..kills + pauses {
        let victim = run.crowd.rng.choice(run.fleet.serving()).ok_or("no server is left")?;
        let is_kill = fault < *kills;
        eprintln!(
            "{} a server, with {} exact actions confirmed",
            if is_kill { "killing" } else { "pausing" },
            run.crowd.confirmed()
        );
        if is_kill {
            run.fleet.kill(victim)
        } else {
            run.fleet.pause(victim)?
        }
        run.run_for(RESPITE)?;
        run.recover(servers - 1)?;
        if is_kill { run.fleet.start_one() } else { run.fleet.signal(victim, "-CONT") }?;
        run.recover(servers)?;
        run.run_for(RESPITE)?;
    }
    let mut outages = Vec::new();
    for service in restart {
        eprintln!("restarting {service}");
        let (started, mut restarting) = (Instant::now(), services.restart(service)?);
        while restarting.try_wait()?.is_none() {
            run.step()?;
        }
        run.recover(servers)?;
        outages.push((started, Instant::now()));
        run.run_for(RESPITE)?;
    }
    let joint =
        |run: &Run| run.fleet.members.iter().map(|it| it.counts.0.joint_actions).sum::<u64>();
    let (confirmed, joint_before) = (run.crowd.confirmed(), joint(&run));
    run.run_until("trade across a border to go on", |run| {
        run.crowd.confirmed() > confirmed && joint(run) > joint_before
    })?;
    run.is_playing = false;
    let is_answered = |app: &App| app.world().resource::<AmbitStats>().actions_pending == 0;
    run.run_until("the last outcomes", |run| run.crowd.apps.iter().all(is_answered))?;

    let [mut handoffs, mut failovers] = run.gaps(&outages);
    let (fenced, disconnections) =
        (run.fleet.fenced, run.heard().map(|it| it.disconnections).sum::<u64>());
    let double_owned = run.fleet.finish()?;
    // Every server has just been killed, and one on its own opens what they have left.
    let mut alone = traders::stored(Location::Postgres(services.url(&database)));
    traders::listen(&mut alone, Listen::custom_transport())?;
    let world = alone.world_mut();
    let recovered =
        Vec::from_iter(world.query_filtered::<&Goods, Allow<Disabled>>().iter(world).cloned());
    let mut audit = Audit::default();
    audit.check(&recovered, run.crowd.told());
    Ok(json!({
        "servers": servers,
        "players": players,
        "kills": kills,
        "handoffs": handoffs.len(),
        "handoff_gap_ms_p50": percentile(&mut handoffs, 0.5),
        "handoff_gap_ms_p99": percentile(&mut handoffs, 0.99),
        "handoff_gap_ms_max": percentile(&mut handoffs, 1.0),
        "failovers": failovers.len(),
        "failover_ms_p50": percentile(&mut failovers, 0.5),
        "failover_ms_max": percentile(&mut failovers, 1.0),
        "fenced": fenced,
        "clients_disconnected": disconnections,
        "client_frame_ms_p99": percentile(&mut run.frames, 0.99),
        "exact_confirmed": run.crowd.confirmed(),
        "exact_rejected": run.crowd.told().map(|told| told.rejected.len()).sum::<usize>(),
        "exact_lost": audit.exact_lost.len(),
        "exact_applied_twice": audit.applied_twice.len(),
        "exact_rejected_but_applied": audit.rejected_but_applied.len(),
        "items_duplicated": audit.items_duplicated.len(),
        "items_lost": audit.items_lost.len(),
        "double_owned": double_owned,
        "each_server": each_server,
    }))
}
