//! A stored world as a tool sees it, with no app and none of the game's types.
//! It is for Ambit's own crates, and may change in any release.

mod backup;
mod error;
mod new_world;
mod rows;
mod shapes;
mod snapshot;

pub use self::{
    backup::copy_world,
    error::AdminError,
    new_world::NewWorld,
    rows::{RowKind, StoredRow, WorldHeader},
    shapes::KnownShapes,
    snapshot::Snapshot,
};
