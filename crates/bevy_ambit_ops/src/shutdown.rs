//! Drains a server, a step in each frame, and then ends its app.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{NotAdmitting, prelude::*};
use bevy_ambit_cluster::{Cluster, ClusterError, ServerState};
use bevy_ambit_store::{Store, StoreError, StoreSettings};

/// How long kicked clients are given to hear why, before the session ends.
const FAREWELL_TIME: Duration = Duration::from_millis(500);
/// The clients hear nothing during a commit, and must not time out before they are told why.
const BRIEF_COMMIT: Duration = Duration::from_secs(1);
/// Handing over may take this share of the deadline. The rest is for the last commit.
const HANDING_OVER_SHARE: f32 = 0.8;

/// Ends the app gracefully. A signal begins it, and so may the game.
///
/// A cluster's server hands its players, masters and regions to the others. Any other server, and a cluster's last,
/// admits nobody more, commits the world, and kicks its clients with the reason. The app then gets [`AppExit`], which is
/// an error only if the last commit has failed.
#[derive(Resource, Debug)]
pub struct Shutdown {
    deadline: Duration,
    /// `None` until it begins.
    reason: Option<String>,
    step: Step,
    /// In real time, like the other times here.
    began: Duration,
    has_lost_changes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Announce,
    HandOver,
    Commit,
    /// It kicks the clients, and then ends the session.
    Close {
        not_before: Duration,
    },
    Exit,
    Done,
}

/// Triggered as a [`Shutdown`] begins, while every client is still there.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct ShuttingDown {
    /// What the clients that cannot be handed on will be told.
    pub reason: String,
}

impl Shutdown {
    pub(crate) fn new(deadline: Duration) -> Self {
        Self {
            deadline,
            reason: None,
            step: Step::Announce,
            began: Duration::ZERO,
            has_lost_changes: false,
        }
    }

    /// Begins in the next frame, unless it has begun already. Clients see `reason` as
    /// [`DisconnectReason::Refused`].
    pub fn begin(&mut self, reason: impl Into<String>) {
        self.reason.get_or_insert_with(|| reason.into());
    }

    /// Whether it has begun. A game that listens again whenever its server is idle should check this.
    pub fn has_begun(&self) -> bool {
        self.reason.is_some()
    }
}

pub(crate) fn has_begun(shutdown: Res<Shutdown>) -> bool {
    shutdown.has_begun()
}

pub(crate) fn note_store_error(error: On<StoreError>, mut shutdown: ResMut<Shutdown>) {
    shutdown.has_lost_changes |=
        shutdown.has_begun() && matches!(*error, StoreError::NotFlushed { .. });
}

pub(crate) fn note_cluster_error(error: On<ClusterError>, mut shutdown: ResMut<Shutdown>) {
    shutdown.has_lost_changes |= shutdown.has_begun()
        && matches!(*error, ClusterError::NotFlushed { .. } | ClusterError::Fenced { .. });
}

pub(crate) fn advance(world: &mut World) {
    let now = world.resource::<Time<Real>>().elapsed();
    let mut shutdown = world.resource_mut::<Shutdown>();
    if shutdown.step == Step::Announce {
        shutdown.began = now;
    }
    let Shutdown { deadline, step, began, .. } = *shutdown;
    let reason = shutdown.reason.clone().unwrap_or_default();
    let spent = now - began;
    limit_commits(world, deadline.saturating_sub(spent));
    let is_out_of_time = spent.div_duration_f32(deadline) >= HANDING_OVER_SHARE;
    let after_farewell = Step::Close { not_before: now + FAREWELL_TIME.min(deadline / 10) };
    let next = match step {
        Step::Announce => {
            info!("shutting down within {deadline:?}: {reason}");
            world.trigger(ShuttingDown { reason });
            Step::HandOver
        }
        Step::HandOver => hand_over(world, is_out_of_time),
        Step::Commit => {
            world.insert_resource(NotAdmitting(reason));
            commit_briefly(world);
            Step::Close { not_before: now }
        }
        Step::Close { not_before } => {
            // A client may return, or be handed here, at any time.
            let is_busy = kick_all(world, &reason) > 0 || is_being_handed_more(world);
            if is_busy && !is_out_of_time {
                after_farewell
            } else if now < not_before {
                step
            } else {
                world.commands().disconnect();
                world.flush();
                Step::Exit
            }
        }
        Step::Exit => {
            let has_failed = world.resource::<Shutdown>().has_lost_changes;
            world.write_message(if has_failed { AppExit::error() } else { AppExit::Success });
            Step::Done
        }
        Step::Done => Step::Done,
    };
    world.resource_mut::<Shutdown>().step = next;
}

/// Keeps a store that does not answer from using up the deadline.
fn limit_commits(world: &mut World, time_left: Duration) {
    if let Some(mut settings) = world.get_resource_mut::<StoreSettings>() {
        settings.flush_timeout = settings.flush_timeout.min(time_left / 2);
    }
}

/// Outcomes that wait for the store then go out before their clients are kicked. If it fails, closing tries again.
fn commit_briefly(world: &mut World) {
    let Some(mut settings) = world.get_resource_mut::<StoreSettings>() else { return };
    let usual = settings.flush_timeout;
    settings.flush_timeout = usual.min(BRIEF_COMMIT);
    _ = Store::flush(world);
    world.resource_mut::<StoreSettings>().flush_timeout = usual;
}

fn hand_over(world: &mut World, is_out_of_time: bool) -> Step {
    let Some(mut cluster) = world.get_resource_mut::<Cluster>() else { return Step::Commit };
    let me = cluster.me;
    let mut others = cluster.servers.iter().filter(|server| server.id != me);
    if !others.any(|server| matches!(server.state, ServerState::Live | ServerState::Silent)) {
        return Step::Commit;
    }
    cluster.leave_unless_last();
    if is_out_of_time {
        warn!(
            "there is no time left to hand over, so another server loads the rest from the store"
        );
        bevy_ambit_cluster::admin::leave_at_once(world);
        return Step::Exit;
    }
    Step::HandOver
}

/// Whether other servers are leaving to this one. It then has to stay, to tell their clients.
fn is_being_handed_more(world: &World) -> bool {
    let Some(Cluster { me, servers, .. }) = world.get_resource() else { return false };
    servers.iter().any(|server| server.id == *me && server.state == ServerState::Live)
        && servers.iter().any(|server| server.state == ServerState::Leaving)
}

/// Returns how many remote clients there were.
fn kick_all(world: &mut World, reason: &str) -> usize {
    let mut remote = world.query_filtered::<Entity, (With<Client>, Without<LocalClient>)>();
    let clients = Vec::from_iter(remote.iter(world));
    for client in &clients {
        world.commands().kick(*client, reason);
    }
    world.flush();
    clients.len()
}
