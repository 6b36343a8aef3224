//! Runs with no window, each ending in a report. `None` means that the cause has been logged.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_testing::Checker;
use manhattan_people::{
    Avatar, Steering, Walker,
    market::{Price, Purse},
};

use crate::{cli::Cli, report::Report, town::Town};

/// How long a run waits at its end for answers and for replicas to catch up.
const SETTLING_LIMIT: Duration = Duration::from_secs(10);

/// A server and bots, with every replica checked in every frame.
pub fn run_whole(cli: &Cli, length: Duration) -> Option<Report> {
    let mut town = Town::new(cli.game());
    let address = town.start_server("127.0.0.1:0".into(), |_| {})?;
    town.start_bots(cli, cli.bots, &address);
    let mut watch = Watch::new(&mut town, cli)?;
    while town.count_bots(Role::Connecting) > 0 {
        watch.step(&mut town)?;
    }

    info!("{} bots are walking for {length:?}", town.count_bots(Role::Client));
    let (started, before) = (Instant::now(), server_stats(&town)?);
    while started.elapsed() < length {
        watch.step(&mut town)?;
    }
    let mut report = Report::default();
    report.add_traffic(
        &before,
        &server_stats(&town)?,
        town.count_bots(Role::Client),
        started.elapsed(),
    );

    stop_and_heal(&mut town);
    let stopped = Instant::now();
    let diverged = loop {
        watch.step(&mut town)?;
        let diverged = watch.diverged(&mut town)?;
        if (diverged == 0 && all_at_rest(&mut town)) || stopped.elapsed() > SETTLING_LIMIT {
            break diverged;
        }
    };
    for violation in watch.checker.violations().iter().take(5) {
        warn!("{violation}");
    }
    town.flush()?;
    report.add_bots(&town);
    report.add_server(&server_stats(&town)?);
    report.add_checks(&watch.checker, diverged);
    Some(report)
}

pub fn run_server(cli: &Cli, listen: Listen) -> Option<Report> {
    #[derive(Resource, Default)]
    struct Joins(u64);

    let mut town = Town::new(cli.game());
    town.start_server(listen, |app| {
        app.insert_resource(cli.link(0))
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
    while cli.seconds.is_none_or(|length| started.elapsed() < length) {
        town.step();
    }
    town.flush()?;
    let mut report = Report::default();
    report.set("clients_connected", town.server.as_ref()?.world().resource::<Joins>().0);
    report.add_server(&server_stats(&town)?);
    Some(report)
}

pub fn run_bots(cli: &Cli, count: u32, address: &str) -> Option<Report> {
    let mut town = Town::new(cli.game());
    // One goes ahead, so that a wrong address is reported once and not by every bot.
    for batch in [count.min(1), count.saturating_sub(1)] {
        town.start_bots(cli, batch, address);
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
        && town.count_bots(Role::Client) > 0
    {
        town.step();
    }
    stop_and_heal(&mut town);
    let stopped = Instant::now();
    while !all_at_rest(&mut town) && stopped.elapsed() < SETTLING_LIMIT {
        town.step();
    }
    let mut report = Report::default();
    report.add_bots(&town);
    Some(report)
}

fn server_stats(town: &Town) -> Option<AmbitStats> {
    Some(town.server.as_ref()?.world().resource::<AmbitStats>().clone())
}

fn stop_and_heal(town: &mut Town) {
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

/// Drives a [`Checker`] over a town that runs in real time.
struct Watch {
    checker: Checker,
    one_way: Duration,
    losses: Vec<u64>,
    recent_frames: VecDeque<Duration>,
}

impl Watch {
    fn new(town: &mut Town, cli: &Cli) -> Option<Self> {
        let server = town.server.as_mut()?.world_mut();
        let mut checker = Checker::new(server);
        checker.watch::<Avatar>(server, default());
        checker.watch::<Purse>(server, default());
        checker.watch::<Price>(server, default());
        checker.watch::<Walker>(server, default());
        let one_way = cli.link(0).conditions.round_trip / 2;
        Some(Self {
            checker,
            one_way,
            losses: vec![0; town.bots.len()],
            recent_frames: VecDeque::new(),
        })
    }

    fn step(&mut self, town: &mut Town) -> Option<()> {
        town.step();
        let server = town.server.as_mut()?.world_mut();
        self.checker.record(server);
        self.recent_frames.push_front(server.resource::<Time<Real>>().delta());
        self.recent_frames.truncate(32);
        // A delayed packet is read in the first frame after its time, so a frame adds to the delay.
        let delay = self.one_way + *self.recent_frames.iter().max()?;
        let mut unmatched: Vec<_> =
            server.query_filtered::<Entity, With<Client>>().iter(server).collect();
        for (bot, losses) in town.bots.iter_mut().map(App::world_mut).zip(&mut self.losses) {
            let Some(client) = client_of(bot, server) else { continue };
            unmatched.retain(|other| *other != client);
            let lost = bot.resource::<AmbitStats>().simulated_losses;
            if std::mem::replace(losses, lost) != lost {
                self.checker.note_loss(client);
            }
            self.checker.check(client, bot, delay);
        }
        // Until a bot has its avatar, there is no telling whose packets the lost ones were.
        unmatched.into_iter().for_each(|client| self.checker.note_loss(client));
        Some(())
    }

    /// A bot that has joined but lacks even its own avatar counts as one.
    fn diverged(&self, town: &mut Town) -> Option<usize> {
        let server = town.server.as_ref()?.world();
        let counts =
            town.bots.iter_mut().map(App::world_mut).map(|bot| match client_of(bot, server) {
                Some(client) => self.checker.diverged(client, bot).len(),
                None => usize::from(*bot.resource::<Role>() == Role::Client),
            });
        Some(counts.sum())
    }
}

/// A bot's `Client` entity on the server, found through its avatar.
fn client_of(bot: &mut World, server: &World) -> Option<Entity> {
    let id = *bot.query_filtered::<&NetId, With<Controlled>>().iter(bot).next()?;
    Some(server.get::<ControlledBy>(server.resource::<NetIds>().entity(id)?)?.0)
}
