//! Traders walk across a cluster of real processes, while its servers and its services fail.

mod fleet;
mod operations;
mod run;
pub mod server;
mod services;

use std::time::{Duration, Instant};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Location;
use clap::value_parser;
use serde_json::{Value, json};

use self::{
    fleet::Fleet,
    run::{Heard, Run, client},
    services::Services,
};
use crate::{
    Fallible,
    audit::Audit,
    crowd::Crowd,
    figures::millis,
    traders::{self, Ground},
};

/// Each player has this much ground, and so sees about nine others.
const AREA_EACH: f32 = 900.0;
/// After a fault, how long the cluster gets before the failed part returns, and again before the next fault.
const RESPITE: Duration = Duration::from_secs(6);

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
    /// Then send each server SIGTERM in turn, and start another once it has exited
    #[arg(long)]
    roll: bool,
    /// Then take this many backups, and check the goods in each
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=1_000))]
    backups: u32,
    /// At the end, stop all the servers, start a build with another stored type, and time that
    #[arg(long)]
    upgrade: bool,
    /// How long to measure the costs for, before the first fault
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=3_600))]
    seconds: u64,
}

fn percentile(times: &mut [Duration], share: f64) -> Option<f64> {
    times.sort_unstable();
    times.get(((times.len() as f64 * share).ceil() as usize).saturating_sub(1)).copied().map(millis)
}

pub fn run(
    Workload { servers, players, kills, pauses, restart, roll, backups, upgrade, seconds }: &Workload,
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
    run.dial()?;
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
    let location = Location::Postgres(services.url(&database));
    let mut audit = Audit::default();
    let mut drains = if *roll { operations::roll(&mut run)? } else { Vec::new() };
    for _ in 0..*backups {
        operations::check_backup(&mut run, &location, &mut audit)?;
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
    let downtime = upgrade.then(|| operations::upgrade(&mut run)).transpose()?;
    let double_owned = run.fleet.finish()?;
    // Every server has just been killed, and one on its own opens what they have left.
    audit.check(&traders::recover(location)?, run.crowd.told());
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
        "drains": drains.len(),
        "drain_ms_max": percentile(&mut drains, 1.0),
        "backups": backups,
        "upgrade": downtime,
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
