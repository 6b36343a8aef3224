//! Carries a client's unanswered actions through a lost link, and from one server of a cluster to the next.

use ambit_core::rejection::Rejection;
use bevy::prelude::*;

use super::{
    provisional::settle_provisional,
    state::{ClientActions, Pending},
};
use crate::{
    action::{
        events::{ExchangeEnded, ExchangeId},
        outcome::Resolver,
        types::ActionTypes,
    },
    connection::client::{
        hooks::{Disconnecting, ResumeAbandoned, SendHeld, ServerChanged, SessionEnded, Welcomed},
        session::ClientSession,
    },
    shared::systems::call_later,
};

/// The actions that a lost link has left unanswered, oldest first, and the number of the oldest or of the next.
#[derive(Resource, Default)]
pub(crate) struct LostActions(Option<(Vec<Pending>, u64)>);

pub(crate) fn note_first_unanswered(
    mut actions: ResMut<ClientActions>,
    mut session: ResMut<ClientSession>,
) {
    session.first_unanswered = actions.oldest_unanswered();
}

pub(crate) fn prepare_disconnect(
    _: InMut<Disconnecting>,
    actions: ResMut<ClientActions>,
    session: ResMut<ClientSession>,
) {
    note_first_unanswered(actions, session);
}

pub(crate) fn send_held_actions(
    _: InMut<SendHeld>,
    mut actions: ResMut<ClientActions>,
    mut session: ResMut<ClientSession>,
) {
    actions.send_held(session.direct_outbox());
}

/// Forgets what only the last server could have finished.
pub(crate) fn leave_server(
    _: InMut<ServerChanged>,
    mut actions: ResMut<ClientActions>,
    mut commands: Commands,
) {
    commands.queue(call_later(settle_provisional, None));
    actions.evaluator = default();
    for action in actions.queue.actions_mut() {
        action.stable = None;
    }
    end_proposals(&mut actions, &mut commands);
}

fn end_proposals(actions: &mut ClientActions, commands: &mut Commands) {
    for exchange in std::mem::take(&mut actions.proposed) {
        commands.trigger(ExchangeEnded::new(ExchangeId(exchange), Err(Rejection::NotConnected)));
    }
}

fn resolve_later(
    resolver: Resolver,
    result: Result<(), Rejection>,
    as_predicted: bool,
    commands: &mut Commands,
) {
    commands.queue(move |world: &mut World| resolver.resolve(world, result, as_predicted));
}

/// Takes up where the last session or the last server left off.
pub(crate) fn resume_actions(
    InMut(welcomed): InMut<Welcomed>,
    mut actions: ResMut<ClientActions>,
    mut lost: ResMut<LostActions>,
    mut commands: Commands,
) {
    let is_same_session =
        std::mem::replace(&mut actions.serial, welcomed.serial) == welcomed.serial;
    if welcomed.is_migration {
        actions.needs_replay |= !is_same_session;
        return renumber(&mut actions, welcomed.missed.as_deref());
    }
    let Some(missed) = &welcomed.missed else { return };
    let Some((unanswered, first)) = lost.0.take() else { return };
    actions.next_number = first + missed.len() as u64;
    for action in unanswered {
        match missed.get((action.number - first) as usize) {
            Some(outcome) => resolve_later(action.resolver, outcome.clone(), true, &mut commands),
            None => commands.queue(call_later(resend, action)),
        }
    }
}

/// Sends an action again after a reconnection, when there are no replicas to predict it on.
fn resend(
    In(mut action): In<Pending>,
    mut actions: ResMut<ClientActions>,
    mut session: ResMut<ClientSession>,
    types: Res<ActionTypes>,
) {
    action.stable = None;
    if let Some(action) = actions.send(action, &mut session, &types) {
        actions.queue.push(action, Err(Rejection::MissingEntity), |_| None);
    }
}

/// Takes the outcomes that the new server knows of, from the oldest unanswered action on, or `None`
/// if it does not know this client. The other actions are numbered as it will count them.
fn renumber(actions: &mut ClientActions, missed: Option<&[Result<(), Rejection>]>) {
    let first = actions.oldest_unanswered();
    let mut next = missed.map_or(0, |missed| first + missed.len() as u64);
    actions.first_held = Some(next);
    let (mut outcomes, mut is_renumbered) = (Vec::new(), false);
    for action in actions.waiting() {
        let outcome = match missed {
            Some(missed) => missed.get((action.number - first) as usize).cloned(),
            None => Some(Err(Rejection::NotConnected)),
        };
        match outcome {
            // Its writes come with the replicas.
            Some(outcome) => outcomes.push((action.number, outcome.map(|()| Vec::new()))),
            None => {
                is_renumbered |= std::mem::replace(&mut action.number, next) != next;
                next += 1;
            }
        }
    }
    actions.next_number = next;
    actions.needs_replay |= is_renumbered;
    actions.outcomes.extend(outcomes);
}

/// Resolves the answered actions of a session that has ended. The rest are kept if it may be resumed.
pub(crate) fn resolve_at_session_end(
    InMut(ended): InMut<SessionEnded>,
    mut actions: ResMut<ClientActions>,
    mut lost: ResMut<LostActions>,
    mut commands: Commands,
) {
    let mut actions = std::mem::take(&mut *actions);
    for (resolver, result, as_predicted) in actions.take_answered() {
        resolve_later(resolver, result, as_predicted, &mut commands);
    }
    end_proposals(&mut actions, &mut commands);
    let mut unanswered = actions.queue.roll_back().1;
    unanswered.append(&mut actions.exchanges);
    unanswered.sort_by_key(|action| action.number);
    ended.first_unanswered = unanswered.first().map_or(actions.next_number, |action| action.number);
    if ended.may_resume {
        lost.0 = Some((unanswered, ended.first_unanswered));
    } else {
        reject_all(unanswered, &mut commands);
    }
}

pub(crate) fn reject_lost_actions(
    _: InMut<ResumeAbandoned>,
    mut lost: ResMut<LostActions>,
    mut commands: Commands,
) {
    if let Some((unanswered, _)) = lost.0.take() {
        reject_all(unanswered, &mut commands);
    }
}

fn reject_all(actions: Vec<Pending>, commands: &mut Commands) {
    for action in actions {
        resolve_later(action.resolver, Err(Rejection::NotConnected), true, commands);
    }
}
