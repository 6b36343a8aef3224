//! What a client keeps after losing its link, so that its actions are applied exactly once.

use std::time::Duration;

use ambit_core::wire::messages::{SessionKey, Welcome};
use bevy::prelude::*;

use super::ClientSession;
use crate::{
    Outcome, Rejection,
    action::{self, Pending},
    turn::step,
};

/// A client's claim to its place on a server.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub key: SessionKey,
    pub grace: Duration,
    /// How many outcomes the client has had under this key.
    pub outcomes: u64,
}

/// Exists from the loss of a link until the client is back, or its grace is over.
#[derive(Resource)]
pub(super) struct Suspended {
    /// The key is a secret, so no other server is shown it.
    pub address: String,
    pub ticket: Ticket,
    pub unanswered: Vec<Pending>,
    pub since: Duration,
}

/// Rejects the actions that a lost link left unanswered.
pub(super) fn give_up(world: &mut World) {
    let unanswered = world.remove_resource::<Suspended>().map(|suspended| suspended.unanswered);
    reject_all(world, unanswered.unwrap_or_default());
}

pub(super) fn reject_all(world: &mut World, actions: Vec<Pending>) {
    actions
        .into_iter()
        .for_each(|action| action.resolve(world, Outcome::Rejected(Rejection::NotConnected)));
}

pub(super) fn give_up_when_too_late(
    suspended: Res<Suspended>,
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    if time.elapsed() > suspended.since + suspended.ticket.grace {
        commands.queue(step(give_up));
    }
}

/// Takes up where the last session ended, if the server has kept it.
pub(super) fn handle_welcome(world: &mut World, welcome: Welcome) {
    let mut ticket = Ticket {
        key: welcome.key,
        grace: Duration::from_millis(welcome.grace_ms.into()),
        outcomes: 0,
    };
    let resumed =
        welcome.missed.and_then(|missed| Some((missed, world.remove_resource::<Suspended>()?)));
    if let Some((missed, suspended)) = resumed {
        ticket.outcomes = suspended.ticket.outcomes + missed.len() as u64;
        let mut missed = missed.into_iter();
        for action in suspended.unanswered {
            match missed.next() {
                Some(outcome) => action.resolve(
                    world,
                    outcome.map_or_else(Outcome::Rejected, |()| Outcome::Confirmed),
                ),
                None => action::send(world, action),
            }
        }
    }
    give_up(world);
    world.resource_mut::<ClientSession>().ticket = Some(ticket);
}
