//! What gives way under load: client evaluation on a slow link or server, and actions of level none.

use std::time::Duration;

use ambit_core::rejection::Rejection;
use bevy::{
    ecs::{entity::EntityHashMap, system::SystemParam},
    prelude::*,
};

use crate::{
    action::evaluation::Evaluation,
    connection::server::{connection::Connection, session::connection_of},
    shared::{
        overload::{Overload, SimulatedWorkTime},
        settings::AmbitSettings,
        stats::AmbitStats,
    },
};

/// A client that is further behind is pushed nothing, since it may never need what is pushed.
const MAX_LAG_TO_PUSH: Duration = Duration::from_millis(100);
/// A frame longer than this shows that the server is overloaded, and it counts as so for a while after.
const LONGEST_HEALTHY_FRAME: Duration = Duration::from_millis(100);
const RECOVERY: Duration = Duration::from_secs(2);

#[derive(Resource, Default)]
pub(crate) struct Load {
    /// While it is overloaded, how many client-evaluated actions the server has evaluated in this frame.
    takeovers: Option<usize>,
    /// The longest of the server's last few frames.
    slow_frame: Duration,
    overloaded_until: Duration,
}

/// Counts the frame that has just passed.
pub(crate) fn measure_load(time: Res<Time<Real>>, mut load: ResMut<Load>) {
    let frame = time.delta();
    load.slow_frame = frame.max(load.slow_frame.saturating_sub(frame / 4));
    if frame > LONGEST_HEALTHY_FRAME {
        load.overloaded_until = time.elapsed() + RECOVERY;
    }
    let is_overloaded = time.elapsed() < load.overloaded_until;
    load.takeovers = is_overloaded.then_some(0);
}

/// The server's own frames lengthen a round trip at both ends. Blaming the clients for that would
/// have a slow server take over their work, and stay slow.
fn lag(world: &World, client: Entity) -> Duration {
    let connection =
        connection_of(world, client).and_then(|connection| world.get::<Connection>(connection));
    let lag = connection.map(|connection| connection.lag(world.resource::<Time<Real>>().elapsed()));
    lag.unwrap_or_default().saturating_sub(2 * world.resource::<Load>().slow_frame)
}

pub(super) fn can_take_pushes(world: &World, client: Entity) -> bool {
    lag(world, client) <= MAX_LAG_TO_PUSH
}

/// Whether the client keeps up well enough to be sent a closure. Each adds to its lag, so it is
/// stopped well short of the deadline.
pub(super) fn can_evaluate(world: &World, client: Entity) -> bool {
    lag(world, client) <= world.resource::<AmbitSettings>().completion_deadline / 4
}

/// Limits the time that one frame spends on clients' actions.
#[derive(SystemParam)]
pub(crate) struct TimeLimit<'w> {
    overload: ResMut<'w, Overload>,
    simulated: Option<Res<'w, SimulatedWorkTime>>,
    stats: ResMut<'w, AmbitStats>,
}

impl TimeLimit<'_> {
    pub fn check(&mut self) -> Result<(), Rejection> {
        let is_out = self.overload.is_out_of_action_time(&self.stats, self.simulated.as_deref());
        if is_out { Err(dropped(&mut self.stats)) } else { Ok(()) }
    }
}

/// Counts an action as dropped.
pub(super) fn dropped(stats: &mut AmbitStats) -> Rejection {
    stats.actions_dropped += 1;
    Rejection::Dropped
}

/// Asks whether the server may evaluate an action that a client should have.
///
/// Each such evaluation lengthens the frame, which makes more results late and more chains long. With no
/// bound, a server that fell behind once would evaluate everything from then on.
pub(super) fn take_over(
    In(evaluation): In<Evaluation>,
    mut load: ResMut<Load>,
    settings: Res<AmbitSettings>,
    mut stats: ResMut<AmbitStats>,
) -> Result<(), Rejection> {
    match &mut load.takeovers {
        Some(count) if evaluation == Evaluation::Client => {
            *count += 1;
            if *count > settings.max_takeovers { Err(dropped(&mut stats)) } else { Ok(()) }
        }
        _ => Ok(()),
    }
}

/// Keeps `room` of a frame's actions of level none, and returns how many it has dropped. Those of the
/// clients that have sent most go first.
pub(super) fn shed<T>(actions: &mut Vec<(Entity, T)>, room: usize) -> usize {
    let excess = actions.len().saturating_sub(room);
    if excess > 0 {
        let mut counts = EntityHashMap::<usize>::new();
        let mut ranked = Vec::new();
        for action in actions.drain(..) {
            let count = counts.entry(action.0).or_default();
            *count += 1;
            ranked.push((*count, action));
        }
        ranked.sort_by_key(|(count, _)| *count);
        actions.extend(ranked.into_iter().take(room).map(|(_, action)| action));
    }
    excess
}
