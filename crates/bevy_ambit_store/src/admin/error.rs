//! What can go wrong for a tool.

use crate::error::{Fault, StoreError};

#[derive(Clone, Debug, thiserror::Error)]
pub enum AdminError {
    #[error(transparent)]
    Store(StoreError),

    #[error("there is no world in {place}")]
    Missing { place: String },

    #[error("{place} exists already, and is left as it was")]
    Exists { place: String },

    #[error(
        "{place} is in use by a server or another tool, and is left as it was; stop that first"
    )]
    InUse { place: String },

    /// The other rows can still be read.
    #[error(
        "`{name}` of entity {entity} fails its checksum; restore a backup, or export the rest with --skip-damaged"
    )]
    DamagedRow { entity: u64, name: String },

    /// What a new world was given cannot be stored.
    #[error("{0}")]
    Invalid(String),
}

impl AdminError {
    pub(super) fn at(place: &str) -> impl Fn(Fault) -> Self {
        move |fault| match fault {
            Fault::Locked => Self::InUse { place: place.into() },
            other => Self::Store(other.into_open_error(place.into())),
        }
    }
}
