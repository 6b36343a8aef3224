//! Times a server under a real game's load, in virtual time and with no sockets.

pub mod rules;
mod session;

use bevy::{
    app::{FixedMainScheduleOrder, MainScheduleOrder},
    ecs::schedule::{MultiThreadedExecutor, ScheduleLabel},
    prelude::*,
};
use bevy_ambit::{AmbitSettings, transport::PeerId};
use bevy_ambit_testing::{Checker, Watch};
use clap::value_parser;
use serde_json::{Value, json};

use self::{
    rules::{FRAME, GameTime, Rules, Wounds},
    session::Session,
};
use crate::{
    figures::{FULL_CLIENTS, millis},
    peer,
    walk::ROUND,
};

const WARM_UP_FRAMES: u32 = 240;
/// The checker first records for longer than any time bound, and then checks for as many rounds again.
const CHECKED_ROUNDS: u32 = 25;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Name {
    /// 1,000 players who act, each with 20 others in view
    Acting,
    /// The same among 10,000 NPCs
    Realm,
    /// 300 players in one battle
    Mob,
    /// 10 idle players among 100,000 NPCs
    Wilds,
}

#[derive(clap::Args)]
pub struct Workload {
    name: Name,
    /// Change the number of players
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000))]
    players: Option<u32>,
    /// Change the number of NPCs
    #[arg(long, value_parser = value_parser!(u32).range(..=10_000_000))]
    npcs: Option<u32>,
    /// Change the side of the square
    #[arg(long, value_parser = value_parser!(u32).range(10..=1_000_000))]
    side: Option<u32>,
    /// How many seconds of the game to time
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=3_600))]
    seconds: u32,
    /// Give each client a budget of so many bytes a second
    #[arg(long)]
    budget: Option<u64>,
    /// Run the server's schedules on Bevy's multi-threaded executor, as an app does by default
    #[arg(long)]
    multi_threaded: bool,
    /// Run it on bevy_replicon too
    #[arg(long)]
    peer: bool,
    /// Skip the checker, which is slow in a large world
    #[arg(long)]
    no_check: bool,
}

/// Holds the whole apps to their bounds. Its frames are a round long, since the checker copies the world in each.
fn check(session: &mut Session) -> Checker {
    session.set_frame(ROUND);
    let world = session.server.world_mut();
    let mut checker = Checker::new(world);
    checker.watch(world, Watch::<Wounds>::default());
    let mut peers = world.query::<(&PeerId, Entity)>();
    let clients = peers.iter(world).map(|(peer, client)| (**peer as usize, client));
    let clients = Vec::from_iter(clients.filter(|(peer, _)| *peer < FULL_CLIENTS));
    for round in 0..2 * CHECKED_ROUNDS {
        session.step();
        checker.record(session.server.world_mut());
        for &(peer, client) in clients.iter().filter(|_| round >= CHECKED_ROUNDS) {
            checker.check(client, session.apps[peer].world_mut(), ROUND);
        }
    }
    checker.violations().iter().for_each(|violation| eprintln!("{violation}"));
    checker
}

/// Undoes what `headless_app` has done to the schedules that Bevy runs on several threads.
fn use_default_executors(app: &mut App) {
    let world = app.world_mut();
    let mut labels = world.resource::<MainScheduleOrder>().labels.clone();
    labels.retain(|label| *label != RunFixedMainLoop.intern());
    labels.extend(&world.resource::<FixedMainScheduleOrder>().labels);
    let mut schedules = world.resource_mut::<Schedules>();
    for label in labels {
        if let Some(schedule) = schedules.get_mut(label) {
            schedule.set_executor(MultiThreadedExecutor::new());
        }
    }
}

pub fn run(workload: &Workload) -> Value {
    let (players, npcs, side, players_act) = match workload.name {
        Name::Acting => (1_000, 0, 1_265, true),
        Name::Realm => (1_000, 10_000, 1_265, true),
        Name::Mob => (300, 0, 100, true),
        Name::Wilds => (10, 100_000, 6_325, false),
    };
    let (players, npcs) = (workload.players.unwrap_or(players), workload.npcs.unwrap_or(npcs));
    let rules = Rules { side: workload.side.unwrap_or(side) as f32 };
    let mut session = Session::new(rules, players as usize, npcs, players_act);
    session.server.world_mut().resource_mut::<AmbitSettings>().client_budget = workload.budget;
    if workload.multi_threaded {
        use_default_executors(&mut session.server);
    }
    (0..WARM_UP_FRAMES).for_each(|_| _ = session.step());
    assert!(session.bots.iter().all(|bot| bot.joined), "not every bot has joined");

    (session.down, session.up) = default();
    session.server.insert_resource(GameTime::default());
    let mut frames = Vec::from_iter((0..workload.seconds * 60).map(|_| session.step()));
    frames.sort();
    let seconds = FRAME.as_secs_f64() * frames.len() as f64;
    let rate = |bytes: u64| bytes as f64 / seconds / f64::from(players);
    let world = session.server.world_mut();
    let wounds: u64 = world.query::<&Wounds>().iter(world).map(|wounds| u64::from(wounds.0)).sum();
    let in_view: usize = session.bots.iter().map(|bot| bot.replicas.len()).sum();
    let mut result = json!({
        "players": players,
        "npcs": npcs,
        "server_ms_per_s": millis(frames.iter().sum()) / seconds,
        "game_ms_per_s": millis(world.resource::<GameTime>().0) / seconds,
        "frame_ms_p99": millis(frames[frames.len() * 99 / 100]),
        "wire_bytes_per_client_per_s": rate(session.down.bytes),
        "wire_bytes_from_client_per_s": rate(session.up.bytes),
        "replicas_per_client": in_view.checked_div(session.bots.len()),
        "wounds": wounds,
    });
    let checker = (!workload.no_check).then(|| check(&mut session));
    result["bound_checks"] = json!(checker.as_ref().map(Checker::checks));
    result["bound_violations"] = json!(checker.as_ref().map(Checker::violation_count));
    drop(session);
    if workload.peer {
        result["bevy_replicon"] = peer::game::run(
            rules,
            (players as usize, npcs as usize),
            players_act,
            workload.seconds,
        );
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_toy_size_the_bots_strikes_land_and_the_bounds_hold() {
        let (players, npcs, side) = (Some(20), Some(30), Some(200));
        let result = run(&Workload {
            name: Name::Realm,
            players,
            npcs,
            side,
            seconds: 1,
            budget: None,
            multi_threaded: true,
            peer: false,
            no_check: false,
        });
        // A strike wounds at least its own player, and the whole apps alone would make about 20.
        assert!(result["wounds"].as_u64().unwrap() > 70, "{result}");
        assert!(result["bound_checks"].as_u64().unwrap() > 500, "{result}");
        assert_eq!(result["bound_violations"], 0);
    }
}
