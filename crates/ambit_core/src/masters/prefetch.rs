//! [Fetches](crate::cache) masters ahead of the work that reads them.

use super::{Masters, master::Entry, place::Row};
use crate::{Kind, cache};

/// Fetches what publishing these components reads, in stages. `None` stands for all of a master's.
pub(super) fn prefetch_for_publishing<'a>(
    components: impl Iterator<Item = (&'a Entry, Option<Kind>)> + Clone,
) {
    for (entry, _) in components.clone() {
        entry.prefetch_changes();
        entry.prefetch_values();
    }
    let snapshots = components.filter_map(|(entry, kind)| Some((&*entry.get()?.snapshot, kind)));
    for (snapshot, _) in snapshots.clone() {
        cache::prefetch_shared(snapshot);
    }
    let values = snapshots.flat_map(|(snapshot, kind)| {
        snapshot.values().filter(move |(own, _)| kind.is_none_or(|kind| kind == *own))
    });
    for (_, value) in values.clone() {
        cache::prefetch_shared(value);
    }
    for (_, value) in values {
        cache::prefetch(&value.bytes[..value.bytes.len().min(1)]);
    }
}

impl Masters {
    /// Fetches what an action that moves or changes these masters will read.
    pub fn prefetch(&self, rows: &[Row]) {
        for &row in rows {
            self.index.prefetch(row.0);
            cache::prefetch(self.motion(row));
        }
        prefetch_for_publishing(rows.iter().map(|row| (&self.rows[row.0 as usize], None)));
    }

    /// Starts fetching a master's [position](Self::position).
    #[inline]
    pub fn prefetch_position(&self, row: Row) {
        self.index.prefetch_body(row.0);
    }

    /// Starts fetching what decides who sees a master.
    #[inline]
    pub(crate) fn prefetch_visibility(&self, row: Row) {
        self.rows[row.0 as usize].prefetch_visibility();
    }

    /// Starts fetching what a viewer reads of a master.
    #[inline]
    pub(crate) fn prefetch_values(&self, row: Row) {
        self.rows[row.0 as usize].prefetch_values();
    }
}
