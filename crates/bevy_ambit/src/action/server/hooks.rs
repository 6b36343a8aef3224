//! The commit hooks, through which a store and a cluster take part in actions. Without them, an action goes
//! straight from its admission to its outcome.

use ambit_core::{Write, queue::Evaluation, rejection::Rejection};
use bevy::prelude::*;

use super::submission::{Origin, Priority, Submission, Submitter};
use crate::{action::plan::Plan, shared::registry::component::Boxed};

/// Exists while results are stored. Each function takes the place of the server's own step.
#[derive(Resource, Clone, Copy)]
pub(crate) struct CommitHook {
    /// Takes an admitted action, and [dispatches](super::pipeline::dispatch) it when it may run.
    pub schedule: fn(&mut World, Submission),
    /// Whether an action that has waited for its parties may still be committed.
    pub check: fn(&World, &Plan) -> Result<(), Rejection>,
    /// [Installs](super::install::install) a result, now or once it is stored.
    pub commit: fn(&mut World, &Plan, Decision),
    /// Tells the parties that an exchange has succeeded.
    pub tell_parties: fn(&mut World, u64, Vec<Entity>),
}

/// Exists while some entities here are replicas of other servers' masters.
#[derive(Resource, Clone, Copy)]
#[cfg_attr(not(feature = "durability"), expect(dead_code, reason = "only a cluster makes one"))]
pub(crate) struct RemoteCommit {
    /// Whether an action's footprint has such a replica, so that no client may evaluate it.
    pub involves: fn(&World, &Plan) -> bool,
    /// Whether the action is decided together with other servers.
    pub claims: fn(&World, &Plan) -> bool,
    /// Whether it must let an earlier action of another server's go first.
    pub yields: fn(&World, &Plan, Priority) -> bool,
    /// Takes over an action that it claims.
    pub begin: fn(&mut World, Plan, Origin),
}

/// What an action's rules have decided, and who hears of it.
pub(crate) struct Decision {
    pub result: Evaluation,
    pub submitter: Submitter,
    pub delivery: Delivery,
}

#[derive(Default)]
pub(crate) struct Delivery {
    /// Whether every viewer gets the writes now, and not within its zones' bounds.
    pub eager: bool,
    pub settles: Option<u64>,
    /// Whether the result is the one that its submitter has sent.
    pub is_as_completed: bool,
    /// What it spawns goes in this entity's layer.
    pub actor: Option<Entity>,
}

/// The frame's requests have been handled, so what waits may go on or time out.
pub(crate) struct ActionsAdvancing;

/// An action changes another server's entity, of which this server has a replica. The hook makes the change.
#[cfg_attr(
    not(feature = "sharding"),
    expect(dead_code, reason = "only a cluster has such replicas")
)]
pub(crate) enum ReplicaChange {
    Write { entity: Entity, write: Write, decoded: Option<Boxed> },
    Despawn(Entity),
}

/// An action that may duplicate across servers is about to install these writes.
#[cfg_attr(
    not(feature = "sharding"),
    expect(dead_code, reason = "only a cluster has other servers")
)]
pub(crate) struct IndependentWrites(pub Vec<Write>);
