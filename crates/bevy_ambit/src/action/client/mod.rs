//! The client's side of actions.

mod evaluator;
mod predict;
mod provisional;
mod travel;

use std::{collections::BTreeSet, time::Duration};

use ambit_core::{
    Key,
    ordering::Order,
    queue::{Evaluation, OptimisticQueue},
    wire::actions::{ActionRequest, Batch},
};
use bevy::prelude::*;

pub(super) use self::predict::submit;
pub(crate) use self::{
    predict::{reconcile_optimistic_queue, resend, wind_up},
    travel::{leave_server, reach_server},
};
use super::{
    ExchangeEnded, ExchangeId, Pending,
    plan::{News, announcer},
};
use crate::{Rejection, client::ClientSession};

/// Far more than all the other clients may have open.
const MAX_PROPOSALS: usize = 1 << 20;

/// What the server has said about actions in this frame.
pub(crate) enum Notice {
    Batch(Batch),
    Settled(Order),
    Proposal(u64, ActionRequest),
    ExchangeEnded(u64, Result<(), Rejection>),
}

/// A client's actions, for one session.
#[derive(Default)]
pub(crate) struct ClientActions {
    pub queue: OptimisticQueue<Pending>,
    pub provisional: provisional::Provisional,
    /// These wait for the frame's replicas.
    pub notices: Vec<Notice>,
    /// By number, the outcomes that `reconcile_optimistic_queue` has yet to see.
    pub outcomes: Vec<(u64, Evaluation)>,
    /// What the server calls this client's seat, and the number of its next action.
    pub seat: u32,
    pub next_number: u64,
    /// During a move between servers, the number of the first action that has not been sent.
    first_held: Option<u64>,
    /// Exact actions, which are not predicted.
    exchanges: Vec<Pending>,
    /// The exchanges that the game has been asked about, and has not heard the end of.
    proposed: BTreeSet<u64>,
    evaluator: evaluator::Evaluator,
    /// Whether a stable result has differed from its prediction.
    needs_replay: bool,
    /// The time given to the last action. The next may not be earlier.
    last_time: Duration,
}

impl ClientActions {
    pub fn unanswered(&self) -> usize {
        self.queue.pending() + self.exchanges.len()
    }

    /// Whether this key shows the result of an action that the server has yet to confirm.
    pub fn predicts(&self, key: Key) -> bool {
        self.queue.stable(key).is_some() || self.provisional.shows(key)
    }
}

fn actions(world: &mut World) -> &mut ClientActions {
    &mut world.resource_mut::<ClientSession>().into_inner().actions
}

/// Acts on this frame's notices, in order. Fails if the server asks too much.
pub(crate) fn read_notices(world: &mut World) -> Result<(), &'static str> {
    for notice in std::mem::take(&mut actions(world).notices) {
        match notice {
            Notice::Batch(batch) => evaluator::evaluate(world, batch)?,
            Notice::Settled(order) => provisional::settle(world, order),
            Notice::Proposal(exchange, request) => {
                actions(world).proposed.insert(exchange);
                if actions(world).proposed.len() > MAX_PROPOSALS {
                    return Err("too many exchanges never end");
                }
                announcer(world, &request)(world, News::Proposed(ExchangeId(exchange)))
            }
            Notice::ExchangeEnded(exchange, result) => {
                actions(world).proposed.remove(&exchange);
                world.trigger(ExchangeEnded::new(ExchangeId(exchange), result))
            }
        }
    }
    Ok(())
}
