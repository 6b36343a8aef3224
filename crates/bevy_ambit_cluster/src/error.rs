//! What can go wrong in a cluster.

use bevy::prelude::*;
use bevy_ambit::sharding::ServerId;
use bevy_ambit_store::StoreError;

/// Logged, and triggered as an event.
#[derive(Event, Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum ClusterError {
    #[error("this server cannot join the cluster: {cause}")]
    #[non_exhaustive]
    CannotJoin { cause: String },

    #[error(
        "the other servers have fenced out {server}, since it stored nothing for a whole lease; they \
         have its players and its masters, so listen again to join anew"
    )]
    #[non_exhaustive]
    Fenced { server: ServerId },

    #[error("{cause}; exact actions and handoffs wait or are refused until the store works again")]
    #[non_exhaustive]
    Store { cause: StoreError },

    #[error("what {server} has left cannot be taken over, and stays in the store: {cause}")]
    #[non_exhaustive]
    Takeover { server: ServerId, cause: StoreError },

    #[error(
        "entity {entity} is a replica of one on {server}, so giving it to a client here has no effect \
         there; wait until it is `Owned`, or make the client's avatar its child, which moves the client"
    )]
    #[non_exhaustive]
    NotHere { entity: Entity, server: ServerId },

    #[error(
        "entity {entity} has changed server without its `{name}`; register that type with `persist` so \
         that it comes along, add it again in a `HandedIn` observer, or say with `leave_behind` that \
         it is not needed"
    )]
    #[non_exhaustive]
    LeftBehind { entity: Entity, name: String },

    #[error(
        "this server is leaving with {players} players and {masters} masters that it could not hand on; \
         they fail over as if it had died, so check the bus, the store and the other servers"
    )]
    #[non_exhaustive]
    LeaveTimedOut { players: usize, masters: usize },

    #[error(
        "{server} could not store its last checkpoint; the cluster has its masters as of an earlier one"
    )]
    #[non_exhaustive]
    NotFlushed { server: ServerId },

    #[error("what {server} has sent cannot be read: {cause}; give all servers the same release")]
    #[non_exhaustive]
    Garbled { server: ServerId, cause: String },

    #[error(
        "{server} has acknowledged nothing for too long, so messages to it are being dropped; check the bus"
    )]
    #[non_exhaustive]
    Backlog { server: ServerId },
}

impl ClusterError {
    pub(crate) fn report(self, world: &mut World) {
        error!("{self}");
        world.trigger(self);
    }

    /// Reports the error when the commands are applied.
    pub(crate) fn report_later(self, commands: &mut Commands) {
        commands.queue(|world: &mut World| self.report(world));
    }
}
