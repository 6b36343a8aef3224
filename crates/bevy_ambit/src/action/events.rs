//! What the game hears about actions.

use std::{hash::Hash, time::Duration};

use ambit_core::rejection::Rejection;
use bevy::prelude::*;

use super::rules::Action;

/// Tells one submitted action from the others in this app. Later actions have larger ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ActionId(pub(super) u64);

/// Names the exchange that an [exact](crate::Level::Exact) action starts, in every app.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExchangeId(pub(crate) u64);

/// What became of an action.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It did what the player was shown.
    Confirmed,
    /// It took effect, but differently. The player now sees the server's result.
    Corrected,
    /// It had no effect, unless it [is in doubt](ActionResolved::is_in_doubt). Any prediction has been undone.
    Rejected(Rejection),
}

/// Triggered once for each submitted action, in the app that submitted it, unless its level is
/// [`None`](crate::Level::None).
#[derive(Event, Debug)]
#[non_exhaustive]
pub struct ActionResolved<A: Action> {
    /// What [`Actions::submit`](crate::Actions::submit) returned.
    pub id: ActionId,
    /// The entity that acted.
    pub actor: Entity,
    /// The action as it was submitted.
    pub action: A,
    /// What became of it.
    pub outcome: Outcome,
    /// Whether the outcome cannot be known. The session ended with the action on its way, so it is
    /// given as rejected with [`NotConnected`](Rejection::NotConnected), but the server may have
    /// applied it. Look at the world before submitting it again.
    pub is_in_doubt: bool,
    /// The real time since the frame that submitted it.
    pub response_time: Duration,
}

/// Triggered on a client when it has evaluated its own action in the server's order. The player now
/// sees that result, and [`ActionResolved`] follows a round trip later.
#[derive(Event, Debug)]
#[non_exhaustive]
pub struct ActionStable {
    /// What [`Actions::submit`](crate::Actions::submit) returned.
    pub id: ActionId,
    /// The real time since the frame that submitted it.
    pub response_time: Duration,
}

/// Triggered where the masters are for each action whose rules have had their say, in the server's
/// final order.
#[derive(Event, Debug)]
#[non_exhaustive]
pub struct ActionApplied<A: Action> {
    /// The entity that acted.
    pub actor: Entity,
    /// The action. An entity that was already gone is `Entity::PLACEHOLDER`.
    pub action: A,
    /// An error if the rules rejected it.
    pub result: Result<(), Rejection>,
}

/// Triggered for each party to an [exact](crate::Level::Exact) action, its submitter included. The
/// footprint is now locked, and what this app may see of it is fresh. Answer with
/// [`Actions::confirm`](crate::Actions::confirm) or [`Actions::decline`](crate::Actions::decline).
#[derive(Event, Debug)]
#[non_exhaustive]
pub struct ActionProposed<A: Action> {
    /// What to answer.
    pub exchange: ExchangeId,
    /// The entity that acts. Like any in the action, it is `Entity::PLACEHOLDER` if out of view.
    pub actor: Entity,
    /// The action.
    pub action: A,
}

/// Triggered for each party when an exchange is over. If it succeeded, its writes have been applied.
#[derive(Event, Debug)]
#[non_exhaustive]
pub struct ExchangeEnded {
    /// Which one.
    pub exchange: ExchangeId,
    /// An error if it was aborted.
    pub result: Result<(), Rejection>,
    /// Whether the session ended first, so that it may have succeeded although `result` is an error.
    pub is_in_doubt: bool,
}

impl ExchangeEnded {
    pub(super) fn new(exchange: ExchangeId, result: Result<(), Rejection>) -> Self {
        Self { exchange, is_in_doubt: result == Err(Rejection::NotConnected), result }
    }
}

/// Triggered on the server when a client's result for an action is wrong. The server's own result
/// has been used. The client has been changed, or the rules are not deterministic.
#[derive(Event, Debug)]
#[non_exhaustive]
pub struct EvaluationMismatch {
    /// The [`Client`](crate::Client) that evaluated it.
    pub client: Entity,
    /// The action's type.
    pub action: &'static str,
    /// What was wrong, in a few words.
    pub problem: &'static str,
}
