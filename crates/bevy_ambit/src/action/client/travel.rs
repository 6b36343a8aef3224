//! Carries a client's unanswered actions from one server of a cluster to the next.

use ambit_core::wire::messages::ClientMessage;
use bevy::prelude::*;

use super::{ClientActions, actions, provisional};
use crate::{ExchangeEnded, ExchangeId, Rejection, action::Pending, transport::Outbox};

impl ClientActions {
    /// Oldest first.
    fn waiting(&mut self) -> Vec<&mut Pending> {
        let outcomes = &self.outcomes;
        let all = self.queue.actions_mut().chain(&mut self.exchanges);
        let mut waiting =
            Vec::from_iter(all.filter(|it| outcomes.iter().all(|known| known.0 != it.number)));
        waiting.sort_by_key(|action| action.number);
        waiting
    }

    /// The number of the oldest action without an outcome, or else of the next.
    pub fn oldest_unanswered(&mut self) -> u64 {
        let next = self.next_number;
        self.waiting().first().map_or(next, |action| action.number)
    }

    /// Sends the actions that the present server has not had.
    pub fn send_held(&mut self, outbox: &mut Outbox) {
        let Some(first) = self.first_held.take() else { return };
        for action in self.waiting().into_iter().filter(|action| action.number >= first) {
            outbox.reliable(&ClientMessage::Action(action.request.clone()).encode());
        }
    }
}

/// Forgets what only the last server could have finished.
pub(crate) fn leave_server(world: &mut World) {
    provisional::settle_all(world);
    let state = actions(world);
    state.evaluator = default();
    state.queue.actions_mut().for_each(|action| action.stable = None);
    for exchange in std::mem::take(&mut state.proposed).into_iter().map(ExchangeId) {
        world.trigger(ExchangeEnded::new(exchange, Err(Rejection::NotConnected)));
    }
}

/// Takes the outcomes that the new server knows of, from the oldest unanswered action on, or `None`
/// if it does not know this client. The other actions are numbered as it will count them.
pub(crate) fn reach_server(
    world: &mut World,
    seat: u32,
    missed: Option<Vec<Result<(), Rejection>>>,
) {
    let state = actions(world);
    state.needs_replay |= state.seat != seat;
    let first = state.oldest_unanswered();
    let mut next = missed.as_ref().map_or(0, |missed| first + missed.len() as u64);
    state.first_held = Some(next);
    let (mut outcomes, mut is_renumbered) = (Vec::new(), false);
    for action in state.waiting() {
        let outcome = match &missed {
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
    (state.next_number, state.needs_replay) = (next, state.needs_replay || is_renumbered);
    state.outcomes.extend(outcomes);
}
