//! Mistakes and failures, and how the game hears of them.

use std::{collections::HashSet, io};

use bevy::prelude::*;

use super::{
    ids::NetId,
    role::{DisconnectReason, Role},
};

/// After this many different errors, the log hears of no more.
const MAX_LOGGED: usize = 256;

/// Something went wrong. The message names the cause and the cure.
///
/// Each is triggered for observers whenever it happens, and logged the first time.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*};
/// fn quit_if_it_cannot_start(error: On<AmbitError>, mut exit: MessageWriter<AppExit>) {
///     if matches!(*error, AmbitError::Listen { .. }) {
///         exit.write(AppExit::error());
///     }
/// }
/// ```
#[derive(Event, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum AmbitError {
    #[error("cannot listen on {address}: {cause}{}", listen_advice(.cause))]
    #[non_exhaustive]
    Listen { address: String, cause: io::Error },

    #[error("cannot join {address}: {reason}")]
    #[non_exhaustive]
    Connect { address: String, reason: DisconnectReason },

    #[error("a session is already running (this app's role is {role:?}); call `disconnect` first")]
    #[non_exhaustive]
    SessionRunning { role: Role },

    #[error(
        "entity {entity} has a position, rotation or scale that is NaN, infinite or beyond a \
         billion, so Ambit keeps its last good one; look for a division by zero, or \
         `normalize` of a zero vector"
    )]
    #[non_exhaustive]
    BadPosition { entity: Entity },

    #[error("no session has started: {cause}")]
    #[non_exhaustive]
    Store { cause: String },

    #[error("the session has ended: {cause}")]
    #[non_exhaustive]
    Cluster { cause: String },

    #[error(
        "the `{component}` of entity {entity} counts as zero; give it a number from 0 to a billion"
    )]
    #[non_exhaustive]
    BadReach { entity: Entity, component: &'static str },

    #[error(
        "entity {entity} is a `Pivot` with no `{missing}`, so it shows its client nothing; insert one"
    )]
    #[non_exhaustive]
    IncompletePivot { entity: Entity, missing: &'static str },

    #[error(
        "the `{relationship}` of entity {entity} does not name a client; use the entity from `ClientJoined`"
    )]
    #[non_exhaustive]
    NotAClient { entity: Entity, relationship: &'static str },

    #[error("`{name}`{} does not survive the wire: {cause}; {SERDE_LIMITS}", of_entity(.entity))]
    #[non_exhaustive]
    Codec { name: &'static str, cause: String, entity: Option<Entity> },

    #[error(
        "the fields that serde skips in the `{name}` of entity {entity} were reset, since {cause}"
    )]
    #[non_exhaustive]
    SkippedFields { entity: Entity, name: &'static str, cause: &'static str },

    #[error(
        "`{name}` takes entity {entity} to {size} bytes, past the limit of 1 MiB, so clients keep \
         its last value; spread the data over several entities"
    )]
    #[non_exhaustive]
    TooLarge { entity: Entity, name: &'static str, size: usize },

    #[error("{cause}")]
    #[non_exhaustive]
    Action { cause: String },

    #[error(
        "entity {entity} was given `Replicated` on a client, so nobody else will see it; spawn it in \
         a system that runs if `serving`"
    )]
    #[non_exhaustive]
    MasterOnClient { entity: Entity },

    #[error("message `{name}` was not sent: {cause}")]
    #[non_exhaustive]
    Message { name: &'static str, cause: String },

    #[error(
        "the `Grant` of entity {entity} names `{name}`, which is not replicated; call `replicate` \
         for it, or grant `Motion` for the position and `Pose` for rotation and scale"
    )]
    #[non_exhaustive]
    NotGrantable { entity: Entity, name: &'static str },

    #[error(
        "the granted `{name}` of entity {entity} is over the limit of 16 KiB, so it was not sent; split it up"
    )]
    #[non_exhaustive]
    WriteTooLarge { entity: Entity, name: &'static str },

    #[error(
        "the `ChildOf` of entity {entity} made it its own ancestor, and has been removed; take the \
         new parent out from under it first"
    )]
    #[non_exhaustive]
    ParentCycle { entity: Entity },

    #[error(
        "the game has {} entity {entity}, a replica whose master is on another server, so that is \
         undone; filter the system or observer by `With<Owned>`, and change another server's entity \
         with an action",
        if *.name == "Entity" { "despawned".into() } else { format!("written the `{}` of", .name) }
    )]
    #[non_exhaustive]
    NeighboursReplicaWritten { entity: Entity, name: &'static str },

    #[error(
        "this client has written the `{name}` of replica {entity}, and {}; submit an action, have the \
         server `Grant` it, or filter the system by `With<Owned>`; if the override is intended, call \
         `allow_replica_writes` for that type",
        if *.is_undone { "that has been undone" } else { "the server will never hear of it" }
    )]
    #[non_exhaustive]
    ReplicaWritten { entity: Entity, name: &'static str, is_undone: bool },

    #[error(
        "the game has written the resource `{name}` on a server that only has a copy of it, so that \
         is undone; run the system only if `leading`"
    )]
    #[non_exhaustive]
    ResourceNotLed { name: &'static str },

    #[error(
        "another server's action was called off, but a system has since built on what it wrote to the \
         `{name}` of {id}, so that stays; make the system's change with an action, which waits its turn"
    )]
    #[non_exhaustive]
    NotUndone { id: NetId, name: &'static str },

    #[error("input `{name}` was not used: {cause}")]
    #[non_exhaustive]
    Input { name: &'static str, cause: String },

    #[error(
        "entity {entity} has a predicted or interpolated zone, in an app that has no ticks, so that zone is \
     dead reckoned; add `TicksPlugin` on both sides"
    )]
    #[non_exhaustive]
    NoTicks { entity: Entity },

    #[error(
        "a system in `Simulate` has despawned the predicted entity {entity} on a client, which no rollback can \
     undo; call `despawn_predicted` there"
    )]
    #[non_exhaustive]
    PredictedDespawned { entity: Entity },
}

pub(crate) const SERDE_LIMITS: &str = "the encoding does not describe itself, so remove serde's \
    `flatten`, `untagged`, `tag` and `skip_serializing_if`, and build both sides from the same types";

fn of_entity(entity: &Option<Entity>) -> String {
    entity.map(|entity| format!(" of entity {entity}")).unwrap_or_default()
}

fn listen_advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::AddrInUse => "; stop the program that has the port, or choose another port",
        io::ErrorKind::PermissionDenied => "; choose a port above 1023",
        io::ErrorKind::Unsupported => {
            "; call `Listen::with_tokens`, or `Listen::allow_unauthenticated` if that is intended"
        }
        io::ErrorKind::NotFound => {
            "; call `Listen::public_address` with the address that clients use"
        }
        // A transport's own error names its cure.
        io::ErrorKind::Other => "",
        _ => "; give an address of this machine with a port, such as 127.0.0.1:5000",
    }
}

/// The errors logged so far. Some recur in every frame, and a peer can cause some at will.
#[derive(Resource, Default)]
pub(crate) struct Logged(HashSet<String>);

impl AmbitError {
    pub(crate) fn report(self, world: &mut World) {
        // These follow a call by the game, so each deserves its line.
        let asked_for = matches!(
            self,
            Self::Listen { .. } | Self::Connect { .. } | Self::SessionRunning { .. }
        );
        let logged = &mut world.resource_mut::<Logged>().0;
        if asked_for || (logged.len() < MAX_LOGGED && logged.insert(self.to_string())) {
            error!("{self}");
        }
        world.trigger(self);
    }

    /// Says whose value it was that does not survive the wire.
    pub(crate) fn on(mut self, holder: Entity) -> Self {
        if let Self::Codec { entity, .. } = &mut self {
            *entity = Some(holder).filter(|holder| *holder != Entity::PLACEHOLDER);
        }
        self
    }

    /// For a value from a peer. The decoder's words are left out, since a peer could fill the log
    /// with variations of them.
    pub(crate) fn unreadable(name: &'static str) -> Self {
        Self::Codec { name, cause: "a peer sent one that cannot be decoded".into(), entity: None }
    }

    pub(crate) fn report_later(self, commands: &mut Commands) {
        commands.queue(|world: &mut World| self.report(world));
    }
}
