//! [Fetches](crate::cache) masters ahead of the work that reads them.

use std::ops::RangeInclusive;

use super::{Masters, master::Entry, place::Row};
use crate::{Kind, cache};

/// The kinds that a game has registered.
const GAME_KINDS: RangeInclusive<Kind> = Kind(Kind::EXISTS.0 + 1)..=Kind(u16::MAX);

/// Fetches what publishing these kinds of these masters reads, in stages.
pub(super) fn prefetch_for_publishing<'a>(
    components: impl Iterator<Item = (&'a Entry, RangeInclusive<Kind>)> + Clone,
) {
    for (entry, _) in components.clone() {
        entry.prefetch_values();
    }
    let snapshots = components.filter_map(|(entry, kinds)| Some((&*entry.get()?.snapshot, kinds)));
    for (snapshot, _) in snapshots.clone() {
        cache::prefetch_shared(snapshot);
    }
    for (snapshot, kinds) in snapshots {
        for (_, value) in snapshot.values().filter(|(kind, _)| kinds.contains(kind)) {
            cache::prefetch_shared(value);
        }
    }
}

impl Masters {
    /// Fetches what an action that moves or changes these masters will read.
    pub fn prefetch(&self, rows: &[Row]) {
        for &row in rows {
            self.index.prefetch(row.0);
            cache::prefetch(self.motion(row));
        }
        self.prefetch_published(rows);
    }

    pub(super) fn prefetch_published(&self, rows: &[Row]) {
        prefetch_for_publishing(rows.iter().map(|row| (&self.rows[row.0 as usize], GAME_KINDS)));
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
        cache::prefetch(self.changes(row));
    }
}
