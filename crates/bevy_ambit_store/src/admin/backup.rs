//! Backups and restores, which are the same work.

use super::{error::AdminError, new_world::NewWorld, snapshot::Snapshot};
use crate::settings::Location;

/// Copies a world as it is at one moment, all or nothing. It calls `count_row` after each row.
pub fn copy_world(
    from: &Location,
    to: &Location,
    may_overwrite: bool,
    mut count_row: impl FnMut(),
) -> Result<(), AdminError> {
    let mut copy = NewWorld::create(to, may_overwrite)?;
    for row in Snapshot::open(from)?.rows() {
        copy.add(row?)?;
        count_row();
    }
    copy.finish()
}
