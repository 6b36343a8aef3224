//! Compares replicas with masters against Ambit's promise.
//!
//! It reads only the components in each app's world, never Ambit's record of what it has sent, and
//! measures zones with its own geometry.

mod history;
mod judge;
mod watched;

use std::{collections::HashMap, fmt, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{NetIds, Predicted, prelude::*};

use self::{history::History, judge::Judge, watched::Watched};

/// How many violations are kept in full. The rest are only counted.
const KEPT_VIOLATIONS: usize = 32;
/// The least that finding a loss may take: the wait before any round trip is known.
const LEAST_DETECTION: Duration = Duration::from_millis(250);

/// A replica that is not as it should be.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Violation {
    /// The entity.
    pub id: NetId,
    /// What is wrong.
    pub description: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "entity {} {}", self.id, self.description)
    }
}

/// Checks that each replica was within its zone's bounds at a moment no older than one round plus
/// the link's delay, and one detection and resend for each recent loss.
///
/// A [`Simulation`](crate::Simulation) drives one. To check apps that run in real time, call
/// [`record`](Self::record) after each of the server's frames, and [`check`](Self::check) after
/// each client's.
pub struct Checker {
    watched: Vec<Watched>,
    history: History,
    losses: HashMap<Entity, Vec<Duration>>,
    checks: u64,
    violation_count: u64,
    violations: Vec<Violation>,
}

impl Checker {
    /// A checker for this server's clients. It compares presence and [`Motion`].
    pub fn new(server: &mut World) -> Self {
        Self {
            history: History::new(server),
            watched: vec![Watched::motion(server)],
            losses: HashMap::new(),
            checks: 0,
            violation_count: 0,
            violations: Vec::new(),
        }
    }

    /// Compares `T` too. With a `divergence`, holds it to the value bound.
    pub fn watch<T: Component + Clone + PartialEq + fmt::Debug>(
        &mut self,
        server: &mut World,
        divergence: Option<fn(&T, &T) -> f32>,
    ) {
        self.watched.push(Watched::component(server, self.watched.len(), divergence));
    }

    /// Notes the state of the masters at the end of a frame.
    pub fn record(&mut self, server: &mut World) {
        let strays = self.history.record(server, &self.watched);
        self.report(strays);
        let oldest = self.history.oldest();
        self.losses.values_mut().for_each(|losses| losses.retain(|loss| *loss >= oldest));
    }

    /// Notes that a packet to `client`, its entity on the server, has just been lost.
    pub fn note_loss(&mut self, client: Entity) {
        self.losses.entry(client).or_default().push(self.history.now());
    }

    /// Checks the replicas in `world`, which belongs to `client`. `delay` is the longest time from
    /// the end of a server's frame to the end of the client's frame that receives its packets.
    pub fn check(&mut self, client: Entity, world: &mut World, delay: Duration) {
        if *world.resource::<Role>() != Role::Client {
            // State that overtakes the welcome is dropped, just as if it were lost.
            return self.note_loss(client);
        }
        let round = self.history.settings.round_interval + self.history.longest_frame();
        let detection = LEAST_DETECTION.max(delay * 4 + Duration::from_millis(30)) + round;
        let mut since = self.history.now().saturating_sub(delay + round);
        for &loss in self.losses.get(&client).into_iter().flatten().rev() {
            if loss + detection >= since {
                since = since.min(loss.saturating_sub(round));
            }
        }
        if since >= self.history.oldest() {
            let (checks, violations) = self.compare(client, world, Some(since));
            self.checks += checks;
            self.report(violations);
        }
    }

    /// The replicas in `world` that differ from the masters as last recorded, whatever the bounds.
    pub fn diverged(&self, client: Entity, world: &mut World) -> Vec<Violation> {
        self.compare(client, world, None).1
    }

    /// With no `since`, requires equality now.
    fn compare(
        &self,
        client: Entity,
        world: &mut World,
        since: Option<Duration>,
    ) -> (u64, Vec<Violation>) {
        let judge = Judge { history: &self.history, watched: &self.watched, client, since };
        let now = world.resource::<WorldClock>().now();
        let mut replicas = world.query_filtered::<(EntityRef, &NetId), With<Replica>>();
        let ids = world.resource::<NetIds>();
        let mut violations = Vec::new();
        let mut checks = 0;
        for (replica, &id) in replicas.iter(world) {
            if since.is_some() && replica.contains::<Predicted>() {
                continue;
            }
            checks += 1;
            let verdict = match ids.entity(id) {
                Some(known) if known == replica.id() => judge.replica(id, replica, now),
                _ => Err("has two replicas".into()),
            };
            violations.extend(verdict.err().map(|description| Violation { id, description }));
        }
        for id in self.history.masters().filter(|id| ids.entity(*id).is_none()) {
            violations
                .extend(judge.absence(id).err().map(|description| Violation { id, description }));
        }
        (checks, violations)
    }

    fn report(&mut self, violations: Vec<Violation>) {
        self.violation_count += violations.len() as u64;
        let room = KEPT_VIOLATIONS - self.violations.len();
        self.violations.extend(violations.into_iter().take(room));
    }

    /// How many times a replica has been checked.
    pub fn checks(&self) -> u64 {
        self.checks
    }

    /// How many checks have failed.
    pub fn violation_count(&self) -> u64 {
        self.violation_count
    }

    /// The first few failed checks.
    pub fn violations(&self) -> &[Violation] {
        &self.violations
    }
}
