//! Compares replicas with masters against Ambit's promise.
//!
//! It reads only the components in each app's world, never Ambit's record of what it has sent, and
//! measures zones with its own geometry.

mod comparison;
mod coverage;
mod history;
mod losses;
mod watched;

use std::{collections::HashMap, fmt, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{NetIds, Predicted, prelude::*, ticks::CurrentTimeline};

pub use self::watched::Watch;
use self::{
    comparison::Comparison, coverage::Coverage, history::History, losses::Losses, watched::Watched,
};

/// How many violations are kept in full. The rest are only counted.
const KEPT_VIOLATIONS: usize = 32;
/// How far a client's clock may be from the server's, beyond the link's delay.
const CLOCK_SLACK: Duration = Duration::from_millis(50);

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
/// each client's. In a cluster each server needs its own, which takes that server's replicas for masters.
pub struct Checker {
    watched: Vec<Watched>,
    history: History,
    losses: HashMap<Entity, Losses>,
    checks: u64,
    violation_count: u64,
    violations: Vec<Violation>,
}

impl Checker {
    /// A checker for this server's clients. It compares presence, parents, control and [`Motion`],
    /// in a game whose position is `Transform`.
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

    /// Compares `T` too.
    pub fn watch<T: Component + Clone + PartialEq + fmt::Debug>(
        &mut self,
        server: &mut World,
        watch: Watch<T>,
    ) {
        self.watched.push(Watched::component(server, self.watched.len(), watch));
    }

    /// Expects a master to be hidden from a client whenever `hides(world, client, master)`.
    pub fn watch_veto(&mut self, hides: fn(&World, Entity, Entity) -> bool) {
        self.history.vetoes.push(hides);
    }

    /// Records the state of the masters at the end of a frame.
    pub fn record(&mut self, server: &mut World) {
        let violations = self.history.record(server, &self.watched);
        self.report(violations);
        let oldest = self.history.oldest();
        for (client, viewer) in self.history.frames.back().into_iter().flat_map(|now| &now.clients)
        {
            let losses = self.losses.entry(*client).or_default();
            losses.set_connection(viewer.connection);
            if bevy_ambit::messages_wait_for(server, *client) {
                losses.record_delayed_messages(self.history.now());
            }
        }
        self.losses.retain(|client, _| server.get_entity(*client).is_ok());
        for losses in self.losses.values_mut() {
            losses.forget_before(oldest);
        }
    }

    /// Records that a packet to `client`, its entity on the server, has just been lost.
    pub fn note_loss(&mut self, client: Entity) {
        self.losses.entry(client).or_default().record_unknown(self.history.now());
    }

    /// Like [`note_loss`](Self::note_loss), but excuses only the entities that the packet carries.
    pub(crate) fn record_packet(&mut self, client: Entity, packet: &[u8], arrives: bool) {
        self.losses.entry(client).or_default().record_packet(packet, arrives, self.history.now());
    }

    /// Checks the replicas in `world`, which belongs to `client`. `delay` is the longest time from
    /// the end of a server's frame to the end of the client's frame that receives its packets.
    pub fn check(&mut self, client: Entity, world: &mut World, delay: Duration) {
        if *world.resource::<Role>() != Role::Client {
            // State that overtakes the welcome is dropped, just as if it were lost.
            return self.note_loss(client);
        }
        let now = self.history.now();
        let frames = 1 + u32::from(self.history.has_split_rounds);
        let round_since =
            |time| self.history.settings.round_interval + self.history.longest_frame(time) * frames;
        let round = round_since(now);
        let no_losses = Losses::default();
        let losses = self.losses.get(&client).unwrap_or(&no_losses);
        let earliest = |id| {
            let is_controlled = self
                .history
                .frames
                .back()
                .is_some_and(|frame| Coverage::controls(frame, client, id));
            let earliest = losses.earliest((id, is_controlled), now, delay, round);
            if earliest >= now.saturating_sub(delay + round) {
                return earliest;
            }
            // Losses reach back further, perhaps to a long frame that held up the first record.
            losses.earliest((id, is_controlled), now, delay, round_since(earliest))
        };
        let (checks, mut violations) = self.compare(client, world, |id| Some(earliest(id)));
        // A despawn follows the messages that name its entity, and outlasts them by a tick.
        violations.retain(|&Violation { id, .. }| {
            let earliest = earliest(id).saturating_sub(round);
            self.history.has_master(id) || !losses.were_messages_delayed_since(earliest)
        });

        let error = world.resource::<WorldClock>().now().abs_diff(now);
        let mut movers = world.query_filtered::<&NetId, (With<Replica>, With<Motion>)>();
        if let Some(&id) = movers.iter(world).next().filter(|_| error > delay + CLOCK_SLACK) {
            violations.push(Violation {
                id,
                description: format!("is extrapolated by a clock that is {error:?} out"),
            });
        }
        self.checks += checks;
        self.report(violations);
    }

    /// The replicas in `world` that differ from the masters as last recorded, whatever the bounds.
    pub fn diverged(&self, client: Entity, world: &mut World) -> Vec<Violation> {
        self.compare(client, world, |_| None).1
    }

    /// `since` gives the earliest moment that a replica may be showing. `None` requires equality now.
    fn compare(
        &self,
        client: Entity,
        world: &mut World,
        since: impl Fn(NetId) -> Option<Duration>,
    ) -> (u64, Vec<Violation>) {
        let comparison_for = |id| {
            let comparison = Comparison {
                history: &self.history,
                watched: &self.watched,
                client,
                since: since(id),
            };
            comparison
                .since
                .is_none_or(|since| since >= self.history.oldest())
                .then_some(comparison)
        };
        let mut replicas = world.query_filtered::<(EntityRef, &NetId), With<Replica>>();
        let ids = world.resource::<NetIds>();
        let mut violations = Vec::new();
        let mut checks = 0;
        for (replica, &id) in replicas.iter(world) {
            let is_out_of_step = replica.contains::<Predicted>()
                || replica.contains::<Granted>()
                || replica.contains::<CurrentTimeline>();
            let Some(comparison) = comparison_for(id)
                .filter(|comparison| !is_out_of_step || comparison.since.is_none())
            else {
                continue;
            };
            checks += 1;
            let verdict = match ids.entity(id) {
                Some(known) if known != replica.id() => Err("has two replicas".into()),
                _ => comparison.replica(id, replica, world),
            };
            if let Err(description) = verdict {
                violations.push(Violation { id, description });
            }
        }
        for id in self.history.masters().filter(|id| ids.entity(*id).is_none()) {
            if let Some(comparison) = comparison_for(id)
                && let Err(description) = comparison.absence(id)
            {
                violations.push(Violation { id, description });
            }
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
