//! A client's actions that await their outcomes.

use std::{collections::BTreeSet, time::Duration};

use ambit_core::{
    Key, NetId, Write,
    ordering::Order,
    queue::{Evaluation, OptimisticQueue},
    rejection::Rejection,
    wire::{
        actions::{ActionRequest, ActionTiming, Batch, TimedAction},
        messages::{Proposal, ProposalEnded, WireMessage},
    },
};
use bevy::prelude::*;

use super::{evaluator::Evaluator, provisional::Provisional};
use crate::{
    action::{events::ActionId, outcome::Resolver, types::ActionTypes},
    connection::{channels::Outbox, client::session::ClientSession},
    replication::client::hooks::ReceiveHook,
    shared::level::Level,
};

/// A client's action that awaits its outcome.
pub(crate) struct Pending {
    pub number: u64,
    pub resolver: Resolver,
    pub id: ActionId,
    pub submitted_at: Duration,
    pub request: ActionRequest,
    /// Its result in the server's order, once this client has evaluated it there.
    pub stable: Option<Evaluation>,
    /// Whether that differed from the prediction.
    pub corrected: bool,
    /// Its place among the client's ticks, in a game that has them.
    pub timing: Option<ActionTiming>,
}

impl Pending {
    fn encode(&self) -> Vec<u8> {
        match self.timing {
            Some(timing) => TimedAction { timing, request: self.request.clone() }.encode(),
            None => self.request.encode(),
        }
    }
}

/// What the server has said about actions in this frame.
pub(crate) enum Notice {
    Batch(Batch),
    Settled(Order),
    Proposal(Proposal),
    ProposalEnded(ProposalEnded),
}

/// A client's actions, for one session.
#[derive(Resource, Default)]
pub(crate) struct ClientActions {
    pub queue: OptimisticQueue<Pending>,
    pub provisional: Provisional,
    /// These wait for the frame's replicas.
    pub notices: Vec<Notice>,
    /// By number, the outcomes that `reconcile_optimistic_queue` has yet to see.
    pub outcomes: Vec<(u64, Evaluation)>,
    /// What the server calls this client's session, and the number of its next action.
    pub serial: u32,
    pub next_number: u64,
    /// During a move between servers, the number of the first action that has not been sent.
    pub first_held: Option<u64>,
    /// Exact actions, which are not predicted.
    pub exchanges: Vec<Pending>,
    /// The exchanges that the game has been asked about, and has not heard the end of.
    pub proposed: BTreeSet<u64>,
    pub evaluator: Evaluator,
    /// Whether a stable result has differed from its prediction.
    pub needs_replay: bool,
    /// The time given to the last action. The next may not be earlier.
    pub last_time: Duration,
}

impl ClientActions {
    pub fn unanswered(&self) -> usize {
        self.queue.pending() + self.exchanges.len()
    }

    /// Oldest first.
    pub fn waiting(&mut self) -> Vec<&mut Pending> {
        let outcomes = &self.outcomes;
        let all = self.queue.actions_mut().chain(&mut self.exchanges);
        let mut waiting = Vec::from_iter(
            all.filter(|action| outcomes.iter().all(|known| known.0 != action.number)),
        );
        waiting.sort_by_key(|action| action.number);
        waiting
    }

    /// The number of the oldest action without an outcome, or else of the next.
    pub fn oldest_unanswered(&mut self) -> u64 {
        let next = self.next_number;
        self.waiting().first().map_or(next, |action| action.number)
    }

    /// Numbers an action and sends it. Gives it back, unless it is exact and so is not predicted.
    pub fn send(
        &mut self,
        mut action: Pending,
        session: &mut ClientSession,
        types: &ActionTypes,
    ) -> Option<Pending> {
        action.number = self.next_number;
        self.next_number += 1;
        debug!(
            action_id = action.id.0,
            session = self.serial,
            number = action.number,
            "action sent"
        );
        if session.migration.holds_actions() {
            self.first_held.get_or_insert(action.number);
        } else {
            session.outbox.reliable(&action.encode());
        }
        if types.get(action.request.kind).is_some_and(|known| known.level == Level::Exact) {
            self.exchanges.push(action);
            return None;
        }
        Some(action)
    }

    /// Sends the actions that the present server has not had.
    pub fn send_held(&mut self, outbox: &mut Outbox) {
        let Some(first) = self.first_held.take() else { return };
        for action in self.waiting().into_iter().filter(|action| action.number >= first) {
            outbox.reliable(&action.encode());
        }
    }

    /// Takes the answered actions off the queue, each with whether it went as predicted.
    pub fn take_answered(&mut self) -> Vec<(Resolver, Result<(), Rejection>, bool)> {
        let mut answered = Vec::new();
        for (number, outcome) in std::mem::take(&mut self.outcomes) {
            let is_it = |action: &Pending| action.number == number;
            let exchange =
                self.exchanges.iter().position(is_it).map(|at| (self.exchanges.remove(at), true));
            if let Some((action, as_shown)) =
                exchange.or_else(|| self.queue.handle_outcome(is_it, &outcome))
            {
                self.needs_replay |= !as_shown;
                answered.push((action.resolver, outcome.map(drop), as_shown && !action.corrected));
            }
        }
        answered
    }
}

impl ReceiveHook for ClientActions {
    fn receive(&mut self, _: Entity, write: &Write) -> bool {
        !self.provisional.lets_through(write)
            || (self.queue.stable(write.key).is_some()
                && self.queue.handle_write(write.clone()).is_none())
    }

    fn overrides(&self, key: Key) -> bool {
        self.queue.stable(key).is_some() || self.provisional.shows(key)
    }

    fn take_final_values(&mut self, id: NetId) -> Vec<Write> {
        // Of two for one key, the later is nearer to the server.
        let mut writes = self.queue.forget(id);
        writes.extend(self.provisional.forget(id));
        writes
    }

    fn forget(&mut self, id: NetId) {
        self.take_final_values(id);
    }
}
