//! Runs with no window, each ending in a report. `None` means that the cause has been logged.

use std::time::{Duration, Instant};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_ops::{OpsPlugin, Shutdown};
use manhattan_people::{Steering, market};

use crate::{
    cli::{Cli, Dedicated, Joining},
    inspection::EveryonesAccess,
    report::Report,
    town::Town,
    watch::Watch,
};

/// How long a run waits at its end for answers and for replicas to catch up.
const SETTLING_LIMIT: Duration = Duration::from_secs(10);
/// It also waits out the longest time bound, up to this.
const LONGEST_BOUND: Duration = Duration::from_secs(120);

/// Servers and bots, with every replica checked in every frame.
pub fn run_whole(cli: &Cli, length: Duration) -> Option<Report> {
    let mut town = Town::new(cli.game());
    town.start_servers(cli.scenario.servers, |_| {})?;
    town.start_bots(cli, cli.scenario.bots, Town::entrance);
    let mut watch = Watch::new(&mut town, cli);
    while town.count_bots(Role::Connecting) > 0 {
        watch.step(&mut town);
    }

    info!("{} bots are walking for {length:?}", town.count_bots(Role::Client));
    let (started, before) = (Instant::now(), server_stats(&town));
    let mut memory = Vec::new();
    while started.elapsed() < length {
        town.churn(cli.scenario.stay, Town::entrance);
        watch.step(&mut town);
        if started.elapsed() >= length / 10 * (memory.len() as u32 + 1) {
            memory.push(resident_megabytes());
        }
    }
    town.end_churn(Town::entrance, |town| watch.step(town));
    let mut report = Report::default();
    report.set("resident_mb", memory);
    report.add_traffic(
        &before,
        &server_stats(&town),
        town.count_bots(Role::Client),
        started.elapsed(),
    );

    stop_and_heal(&mut town);
    let stopped = Instant::now();
    let zones = cli.scenario.zones.zones().iter();
    let limit = zones.filter_map(|it| it.bounds.time).max().unwrap_or_default().min(LONGEST_BOUND)
        + SETTLING_LIMIT;
    let diverged = loop {
        watch.step(&mut town);
        let diverged = watch.diverged(&mut town);
        if (diverged.is_empty() && all_at_rest(&mut town)) || stopped.elapsed() > limit {
            break diverged;
        }
    };
    for violation in watch.checkers.iter().flat_map(|it| it.violations()).take(5) {
        warn!("{violation}");
    }
    diverged.iter().take(5).for_each(|it| warn!("diverged: {it}"));
    report.add_cluster(&town);
    town.flush()?;
    report.add_bots(&town);
    report.add_server(&server_stats(&town));
    report.add_checks(&watch.checkers, diverged.len());
    Some(report)
}

pub fn run_server(cli: &Cli, options: &Dedicated) -> Option<Report> {
    #[derive(Resource, Default)]
    struct Joins(u64);

    let mut town = Town::new(cli.game());
    town.start_server(options.listening.listen(), |app| {
        if let Some(access) = options.remote_overlay {
            app.insert_resource(EveryonesAccess(access));
        }
        app.add_plugins(options.metrics.iter().fold(OpsPlugin::default(), OpsPlugin::listen_on))
            .insert_resource(cli.link(0))
            .init_resource::<Joins>()
            .add_observer(|joined: On<ClientJoined>, mut joins: ResMut<Joins>| {
                joins.0 += 1;
                info!("client {} joined", joined.client);
            })
            .add_observer(|left: On<ClientLeft>| {
                info!("client {} left: {}", left.client, left.reason)
            });
    })?;
    let started = Instant::now();
    let exit = loop {
        town.step();
        let server = &mut town.servers[0];
        if let Some(exit) = server.should_exit() {
            break exit;
        }
        if cli.seconds.is_some_and(|length| started.elapsed() >= length) {
            server.world_mut().resource_mut::<Shutdown>().begin("the server's time is up");
        }
    };
    if exit.is_error() {
        return None;
    }
    let mut report = Report::default();
    report.set("clients_connected", town.servers[0].world().resource::<Joins>().0);
    report.add_server(&server_stats(&town));
    Some(report)
}

pub fn run_bots(cli: &Cli, count: u32, joining: &Joining) -> Option<Report> {
    let address = joining.address.as_str();
    let mut town = Town::new(cli.game());
    town.uses_web = joining.is_url();
    // One goes ahead, so that a wrong address is reported once and not by every bot.
    for batch in [count.min(1), count.saturating_sub(1)] {
        town.start_bots(cli, batch, |_, _| address.into());
        while town.count_bots(Role::Connecting) > 0 {
            town.step();
        }
        if count > 0 && town.count_bots(Role::Client) == 0 {
            return None;
        }
    }
    info!("{} bots are walking", town.count_bots(Role::Client));
    let started = Instant::now();
    while cli.seconds.is_none_or(|length| started.elapsed() < length)
        && town.count_bots(Role::Client) + town.absent.len() > 0
    {
        town.churn(cli.scenario.stay, |_, _| address.into());
        town.step();
    }
    town.end_churn(|_, _| address.into(), Town::step);
    stop_and_heal(&mut town);
    let stopped = Instant::now();
    while !all_at_rest(&mut town) && stopped.elapsed() < SETTLING_LIMIT {
        town.step();
    }
    let mut report = Report::default();
    report.add_bots(&town);
    Some(report)
}

/// Of this process, where the system tells as Linux does.
fn resident_megabytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes: f64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some((kilobytes / 102.4).round() / 10.0)
}

fn server_stats(town: &Town) -> Vec<AmbitStats> {
    town.servers.iter().map(|server| server.world().resource::<AmbitStats>().clone()).collect()
}

fn stop_and_heal(town: &mut Town) {
    // Otherwise some price would always be on its way, and on a busy machine no frame would show all equal.
    town.servers.iter_mut().for_each(|server| _ = server.insert_resource(market::Closed));
    for bot in &mut town.bots {
        bot.insert_resource(Steering::Stand).insert_resource(SimulatedLink::default());
    }
}

fn all_at_rest(town: &mut Town) -> bool {
    town.bots.iter_mut().map(App::world_mut).all(|world| {
        let now = world.resource::<WorldClock>().now();
        let mut own = world.query_filtered::<&Motion, With<Controlled>>();
        own.iter(world).all(|motion| motion.velocity_at(now) == Vec3::ZERO)
            && world.resource::<AmbitStats>().actions_pending == 0
    })
}
