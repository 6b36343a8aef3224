//! What `bevy_ambit_cluster` needs from the store.
//! It is for Ambit's own crates, and may change in any release.
//!
//! A cluster keeps its world in the same rows as one server does, so either can open the other's. It
//! adds a row to each entity that names its server, and records of its own.

mod components;
mod prepared;
mod resources;
mod schema;
mod shard;
mod table;
mod takeover;
mod undo_logging;

use bevy::prelude::*;

pub(crate) use self::undo_logging::log_undo_records;
pub use self::{
    components::{StoredComponents, is_stored, needed_stand_ins},
    schema::StoredSchema,
    shard::ShardStore,
    table::{Commit, IdAllocation, Keyspace, Table},
    takeover::{AdoptedShard, OrphanedShard},
};
pub use crate::{
    parking::subtrees::forget_absent_guests,
    players::is_remembered,
    queries::{with_query, with_query_all},
};

/// The store's systems, for a cluster to order its own against.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StoreSystems {
    /// In `PostUpdate`: takes a checkpoint when one is due. It does not run in a cluster.
    Checkpoint,
    /// In `Last`: stores the world on `AppExit`. It does not run in a cluster.
    FlushOnExit,
    /// In `Last`, after that: triggers the errors of this frame, such as those given to
    /// [`ShardStore::report`].
    TriggerErrors,
}
