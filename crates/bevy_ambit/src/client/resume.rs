//! What a client keeps after losing its link, so that its actions are applied exactly once.

use std::time::Duration;

use ambit_core::wire::messages::{SessionKey, Welcome};
use bevy::prelude::*;

use super::ClientSession;
use crate::{
    Rejection,
    action::{self, Pending},
    turn::step,
};

/// A client's claim to its place on a server.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub key: SessionKey,
    pub grace: Duration,
}

/// Exists from the loss of a link until the client is back, or its grace is over.
#[derive(Resource)]
pub(super) struct Suspended {
    /// The server that was dialled, and the last, which in a cluster may be another.
    pub addresses: [String; 2],
    pub had_token: bool,
    pub ticket: Ticket,
    pub unanswered: Vec<Pending>,
    /// The number of the oldest of those, or of the next action.
    pub first_unanswered: u64,
    pub since: Duration,
}

impl Suspended {
    /// Whether the server at `address` may be shown the key. Without a token the key alone gets
    /// the seat, so it is a secret. With one it only tells this process from the player's others.
    pub fn may_resume_at(&self, address: &String, has_token: bool) -> bool {
        (self.had_token && has_token) || self.addresses.contains(address)
    }
}

/// Rejects the actions that a lost link left unanswered.
pub(super) fn give_up(world: &mut World) {
    let unanswered = world.remove_resource::<Suspended>().map(|suspended| suspended.unanswered);
    reject_all(world, unanswered.unwrap_or_default());
}

pub(super) fn reject_all(world: &mut World, actions: Vec<Pending>) {
    actions
        .into_iter()
        .for_each(|action| action.resolver.resolve(world, Err(Rejection::NotConnected), true));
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

pub(super) fn take_ticket(session: &mut ClientSession, welcome: &Welcome) {
    session.ticket =
        Some(Ticket { key: welcome.key, grace: Duration::from_millis(welcome.grace_ms.into()) });
    session.actions.seat = welcome.session;
}

/// Takes up where the last session ended, if the server has kept it.
pub(super) fn handle_welcome(world: &mut World, welcome: Welcome) {
    take_ticket(&mut world.resource_mut::<ClientSession>(), &welcome);
    let resumed =
        welcome.missed.and_then(|missed| Some((missed, world.remove_resource::<Suspended>()?)));
    if let Some((missed, Suspended { unanswered, first_unanswered, .. })) = resumed {
        world.resource_mut::<ClientSession>().actions.next_number =
            first_unanswered + missed.len() as u64;
        for action in unanswered {
            match missed.get((action.number - first_unanswered) as usize) {
                Some(outcome) => action.resolver.resolve(world, outcome.clone(), true),
                None => action::resend(world, action),
            }
        }
    }
    give_up(world);
}
