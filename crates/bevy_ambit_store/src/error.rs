//! What can go wrong with a store.

use std::time::Duration;

use bevy::prelude::*;

/// Logged, and triggered as an event. `place` names the file or the database.
///
/// One that keeps a world from opening also keeps the session from starting, and the world is left
/// as it was.
#[derive(Event, Clone, Debug, PartialEq, Eq, Reflect, thiserror::Error)]
#[reflect(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum StoreError {
    #[error("{place} is in use by another server; stop that one, or use another world")]
    #[non_exhaustive]
    Locked { place: String },

    #[error("{place} is damaged, or is not an Ambit world: {cause}; restore it from a backup")]
    #[non_exhaustive]
    Damaged { place: String, cause: String },

    #[error("{place} was stored by a newer release: {what}; open it with that release")]
    #[non_exhaustive]
    Newer { place: String, what: String },

    #[error(
        "{place} has a `{name}` of version {version} that cannot be read: {cause}; if the type has \
         changed, raise its `Persist::version` and `migrate` from this one"
    )]
    #[non_exhaustive]
    Unreadable { place: String, name: String, version: u32, cause: String },

    #[error("{place} cannot be opened: {cause}")]
    #[non_exhaustive]
    Unavailable { place: String, cause: String },

    #[error(
        "a `{name}`{} does not survive being stored: {cause}; until it is mended, the store keeps \
         its last good value",
        of_entity(.entity)
    )]
    #[non_exhaustive]
    Unwritable { name: String, cause: String, entity: Option<Entity> },

    #[error(
        "the stored `{name}`{} cannot be read, and is left out: {cause}; make the type accept it, \
         or write another value in its place",
        of_entity(.entity)
    )]
    #[non_exhaustive]
    LeftOut { name: String, entity: Option<Entity>, cause: String },

    #[error(
        "the game has written the stored resource `{name}` on a server that does not lead its \
         cluster, so that is not stored; run the system only if `leading`"
    )]
    #[non_exhaustive]
    NotLeading { name: String },

    #[error("{place} cannot be written: {cause}; exact actions are refused until a retry works")]
    #[non_exhaustive]
    Failing { place: String, cause: String },

    #[error(
        "{place} has taken {lag:.1?} over one commit; exact actions are refused until it catches up"
    )]
    #[non_exhaustive]
    Slow { place: String, lag: Duration },

    #[error(
        "{place} did not take the last changes in {waited:.1?}; it holds the world as of an earlier frame"
    )]
    #[non_exhaustive]
    NotFlushed { place: String, waited: Duration },
}

fn of_entity(entity: &Option<Entity>) -> String {
    entity.map(|entity| format!(" of entity {entity}")).unwrap_or_default()
}

impl StoreError {
    /// Logs the error, and triggers it at once.
    pub(crate) fn report(self, world: &mut World) {
        error!("{self}");
        world.trigger(self);
    }
}

/// Errors that have been logged and wait to be triggered. They arise in the middle of a checkpoint or
/// a recovery, where a game's observer must not run.
#[derive(Resource, Default)]
pub(crate) struct PendingErrors(Vec<StoreError>);

impl PendingErrors {
    /// Logs the error, and has it triggered by the end of the frame.
    pub fn report(&mut self, error: StoreError) {
        error!("{error}");
        self.0.push(error);
    }
}

pub(crate) fn any_pending(pending: Res<PendingErrors>) -> bool {
    !pending.0.is_empty()
}

pub(crate) fn trigger_pending(mut pending: ResMut<PendingErrors>, mut commands: Commands) {
    for error in pending.0.drain(..) {
        commands.trigger(error);
    }
}

/// Does the work of [`trigger_pending`] on opening and closing, which another frame may not follow.
pub(crate) fn trigger_pending_now(world: &mut World) {
    for error in std::mem::take(&mut world.resource_mut::<PendingErrors>().0) {
        world.trigger(error);
    }
}

/// A back end's or a decoder's failure. It becomes a [`StoreError`] once its place is added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Locked,
    Damaged(String),
    Newer(String),
    Unreadable { name: String, version: u32, cause: String },
    Unavailable(String),
}

impl Fault {
    pub fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        Self::Unavailable(cause.to_string())
    }

    pub fn into_open_error(self, place: String) -> StoreError {
        match self {
            Self::Locked => StoreError::Locked { place },
            Self::Damaged(cause) => StoreError::Damaged { place, cause },
            Self::Newer(what) => StoreError::Newer { place, what },
            Self::Unreadable { name, version, cause } => {
                StoreError::Unreadable { place, name, version, cause }
            }
            Self::Unavailable(cause) => StoreError::Unavailable { place, cause },
        }
    }

    pub fn into_write_error(self, place: String) -> StoreError {
        let cause = match self {
            Self::Locked => "another server has opened it".into(),
            Self::Damaged(cause)
            | Self::Newer(cause)
            | Self::Unreadable { cause, .. }
            | Self::Unavailable(cause) => cause,
        };
        StoreError::Failing { place, cause }
    }
}
