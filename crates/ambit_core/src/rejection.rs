//! Why an action did not happen.

use std::borrow::Cow;

use bevy_reflect::{Reflect, ReflectDeserialize, ReflectSerialize};
use serde::{Deserialize, Serialize};

/// Why an action did not happen. None of its writes took effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error, Reflect)]
#[reflect(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Rejection {
    /// The game's own rules said no.
    #[error("{0}")]
    Rule(Cow<'static, str>),
    /// The submitter does not control the entity that it tried to act through.
    #[error(
        "the submitter does not control the acting entity; give it `ControlledBy` on the server"
    )]
    NotControlled,
    /// An entity that the action names does not exist, or is not replicated.
    #[error("an entity that the action names is gone or is not `Replicated`")]
    MissingEntity,
    /// An entity lacks the named component, which the action reads.
    #[error("an entity has no `{0}`")]
    MissingComponent(String),
    /// The action gave a position, velocity or radius that is NaN, infinite or out of range.
    #[error("the action gave a position, velocity or radius that is not finite or is out of range")]
    NotFinite,
    /// The action is written or registered wrongly. The text names the cause and the cure.
    #[error("{0}")]
    Misuse(String),
    /// The named critical component is no longer acceptably close to what the player saw.
    #[error("`{0}` has changed since the player saw it")]
    Changed(String),
    /// An exact action has locked part of the footprint. Or actions that span servers have, for longer
    /// than this one could wait.
    #[error("part of what the action touches is locked by another action")]
    Locked,
    /// A party to the exact action declined it.
    #[error("a party declined")]
    Declined,
    /// A party to the exact action did not answer in time.
    #[error("a party did not answer in time")]
    TimedOut,
    /// A party to the exact action lost its link, or left.
    #[error("a party has gone")]
    PartyLeft,
    /// A system on the server changed what the exact action had locked, or who controls a party.
    /// Or systems kept changing the result of an action that spans servers while it was being decided.
    #[error("a system has changed what the action was decided on")]
    Overwritten,
    /// The action would have made too long a chain of conflicts for clients to evaluate, or the
    /// server was overloaded and had no time to evaluate it.
    #[error("the action was dropped, as too much else was going on around it; try again")]
    Dropped,
    /// Too many earlier actions still await their outcomes.
    #[error("too many actions await their outcomes; submit fewer, or wait for the link to recover")]
    TooManyPending,
    /// The submitter is over the server's limit on requests a second.
    #[error("this client makes more requests a second than the server's `max_request_rate`")]
    TooFast,
    /// There is no session. If it ended with this action on its way, the server may have applied it,
    /// which the event's `is_in_doubt` then says.
    #[error("there is no session; listen, host, connect or play offline first")]
    NotConnected,
    /// The action has to be stored before anyone hears of it, and the server's store is failing or
    /// behind. Or the server restarted before it had decided the action.
    #[error("the server could not store the action, and has not applied it; try again later")]
    NotStored,
    /// Part of the footprint is on another server of the cluster, which did not answer in time.
    #[error("another server that the action needs did not answer; try again")]
    Unreachable,
}

impl Rejection {
    /// A refusal by the game's rules, with a reason that the submitter will see.
    pub fn because(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Rule(reason.into())
    }
}
