//! Steps the clients of a running cluster, and notes what they hear.

use std::time::{Duration, Instant};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_testing::Simulation;
use serde_json::{Value, json};

use super::{
    fleet::Fleet,
    server::{self, Counts, Pulse, Walk},
    services::processor_time,
};
use crate::{
    Fallible,
    crowd::{Crowd, PATIENCE},
    figures::millis,
    traders::Ground,
};

/// The clients share one thread.
const FRAME: Duration = Duration::from_millis(33);
/// How often each player picks a new place to walk to, and gives an item to someone in view.
const WALKS_EVERY: Duration = Duration::from_secs(4);
const GIVES_EVERY: Duration = Duration::from_secs(8);
/// A client looks for another server after about this long, which no handoff takes otherwise.
const STRANDED: Duration = Duration::from_secs(1);

/// A time in which a client heard nothing of its avatar, and after which it had another server, or the
/// same one again after a long wait.
pub struct Gap {
    server: u32,
    from: Instant,
    until: Instant,
}

#[derive(Resource, Default)]
pub struct Heard {
    last: Option<(u32, Instant)>,
    pub gaps: Vec<Gap>,
    pub disconnections: u64,
    /// Whether a server gave a reason for the last of those.
    pub was_refused: bool,
}

pub fn client(app: &mut App) {
    let listen = |pulse: Single<&Pulse, Changed<Pulse>>, mut heard: ResMut<Heard>| {
        let until = Instant::now();
        let last = heard.last.replace((pulse.server, until));
        let gap = last.filter(|(server, from)| *server != pulse.server || until - *from > STRANDED);
        heard.gaps.extend(gap.map(|(server, from)| Gap { server, from, until }));
    };
    app.add_plugins(server::game)
        .init_resource::<Heard>()
        .add_systems(Update, listen)
        .add_observer(|ended: On<Disconnected>, mut heard: ResMut<Heard>| {
            heard.disconnections += 1;
            heard.was_refused = matches!(ended.reason, DisconnectReason::Refused(_));
        });
}

pub struct Run {
    pub crowd: Crowd,
    pub fleet: Fleet,
    pub ground: Ground,
    pub is_playing: bool,
    pub frames: Vec<Duration>,
}

impl Run {
    pub fn heard(&self) -> impl Iterator<Item = &Heard> {
        self.crowd.apps.iter().map(|app| app.world().resource())
    }

    pub fn step(&mut self) -> Fallible<()> {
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

    pub fn run_for(&mut self, length: Duration) -> Fallible<()> {
        let started = Instant::now();
        while started.elapsed() < length {
            self.step()?;
        }
        Ok(())
    }

    pub fn run_until(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Fallible<()> {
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
    pub fn recover(&mut self, servers: usize) -> Fallible<()> {
        self.run_until("the servers to join", |run| run.fleet.serving().len() == servers)?;
        let since = Instant::now();
        self.run_until("every player to have a server", |run| {
            run.heard().all(|it| it.last.is_some_and(|(_, at)| at > since))
        })
    }

    /// Has every player join, with the servers taking turns.
    pub fn dial(&mut self) -> Fallible<()> {
        let addresses =
            Vec::from_iter(self.fleet.members.iter().filter_map(|it| Some(it.joined?.1)));
        self.crowd.dial(&addresses, &self.fleet.key);
        self.recover(addresses.len())
    }

    /// What an undisturbed cluster costs.
    pub fn measure(&mut self, length: Duration) -> Fallible<Value> {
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
    pub fn gaps(&self, outages: &[(Instant, Instant)]) -> [Vec<Duration>; 2] {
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
