//! Holds a client's action until the tick at which the client predicted it.
//!
//! An action is numbered only when it is let go. Until then it counts as on its way, so a client that loses its
//! link or changes server sends it again.

use std::time::Duration;

use ambit_core::{motion::Rate, wire::actions::TimedAction};
use bevy::prelude::*;

use super::{clock::ServerTick, stream::Streams};
use crate::{
    action::server::admission::{action_quota, admit_action_at},
    connection::{
        channels::Channel,
        server::{
            handlers::{Quota, Request, Violation},
            hooks::{AnyUndecided, ClientReleased},
        },
    },
    motion::time_scale::TimeScale,
    prediction::settings::{TickSettings, TickStats},
    shared::{steps::as_step, systems::call},
};

/// Longer than any input waits in the buffer.
const LONGEST_HOLD: Duration = Duration::from_millis(600);
/// With more than this waiting, the oldest goes at once.
const MAX_HELD: usize = 64;

pub(super) fn timed_quota(action: &TimedAction, channel: Channel) -> Quota {
    match channel {
        Channel::Reliable => action_quota(&action.request, channel),
        Channel::Unreliable => Quota::Forbidden,
    }
}

pub(super) fn hold_action(
    In(action): In<Request<TimedAction>>,
    mut streams: ResMut<Streams>,
    time: Res<Time<Real>>,
    mut commands: Commands,
) -> Result<(), Violation> {
    let client = action.client;
    let stream =
        streams.0.get_mut(&client).ok_or_else(|| Violation("an action came out of turn".into()))?;
    let waits =
        action.message.timing.before_input.is_some() && stream.inputs.next_number().is_some();
    stream.actions.push_back((action, time.elapsed()));
    if (!waits && stream.actions.len() == 1) || stream.actions.len() > MAX_HELD {
        commands.queue(release_oldest(client, None));
    }
    Ok(())
}

/// Runs a client's oldest action. `time` is the world time to give it, if its actor is predicted.
fn release_oldest(client: Entity, time: Option<Duration>) -> impl Command<Out = ()> + Sync {
    move |world: &mut World| {
        let Some(Request { client, message, channel, is_within_rate }) =
            call(world, take_oldest, client)
        else {
            return;
        };
        let TimedAction { timing, request } = message;
        let request = Request { client, message: request, channel, is_within_rate };
        let time = time.filter(|_| timing.before_input.is_some());
        // Only an unreliable action can be a violation.
        _ = call(world, admit_action_at, (request, time));
    }
}

fn take_oldest(
    In(client): In<Entity>,
    mut streams: ResMut<Streams>,
    (now, settings, mut stats): (Res<ServerTick>, Res<TickSettings>, ResMut<TickStats>),
) -> Option<Request<TimedAction>> {
    let stream = streams.0.get_mut(&client)?;
    let (action, _) = stream.actions.pop_front()?;
    if let Some(view) = action.message.timing.view {
        stream.claim_view(view, &now, &settings, &mut stats);
    }
    Some(action)
}

pub(super) fn release_before_tick(
    streams: Res<Streams>,
    now: Res<ServerTick>,
    mut commands: Commands,
) {
    for (&client, stream) in &streams.0 {
        let next = stream.inputs.next_number();
        for _ in stream
            .actions
            .iter()
            .take_while(|(action, _)| action.message.timing.before_input <= next)
        {
            commands.queue(as_step(release_oldest(client, Some(now.start))));
        }
    }
}

pub(super) fn release_overdue(
    streams: Res<Streams>,
    scale: Res<TimeScale>,
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    let is_overdue =
        |came: Duration| scale.rate() == Rate::PAUSED || time.elapsed() > came + LONGEST_HOLD;
    for (&client, stream) in &streams.0 {
        for _ in stream.actions.iter().take_while(|(_, came)| is_overdue(*came)) {
            commands.queue(as_step(release_oldest(client, None)));
        }
    }
}

fn release_all(client: Entity, streams: &Streams, commands: &mut Commands) {
    for _ in streams.0.get(&client).into_iter().flat_map(|stream| &stream.actions) {
        commands.queue(release_oldest(client, None));
    }
}

/// A client that logs out has been told that its last actions have arrived.
pub(super) fn release_undecided(
    InMut(asked): InMut<AnyUndecided>,
    streams: Res<Streams>,
    mut commands: Commands,
) {
    release_all(asked.client, &streams, &mut commands);
}

pub(super) fn release_at_end(
    InMut(released): InMut<ClientReleased>,
    streams: Res<Streams>,
    mut commands: Commands,
) {
    release_all(released.client, &streams, &mut commands);
}
