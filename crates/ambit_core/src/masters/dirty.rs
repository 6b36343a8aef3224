//! Dirty flags: what happened to each master between two rounds, in a byte, so that a viewer can skip
//! the clean ones without reading them.

use super::place::Row;

/// A set of the things that can have happened.
pub(crate) type DirtyFlags = u8;
/// The master has a new value.
pub(crate) const VALUE_DIRTY: DirtyFlags = 1;
/// The new value may be a change which no bound measures, or which some viewers may not see.
pub(crate) const DISCONTINUITY: DirtyFlags = 2;
/// Who sees it may have changed, other than by its moving within its speed bound.
pub(crate) const VISIBILITY_DIRTY: DirtyFlags = 4;

/// By row.
#[derive(Default)]
pub(super) struct DirtyTable {
    dirty: Vec<DirtyFlags>,
    /// The rows that have any.
    pub rows: Vec<Row>,
}

/// A round's [`DirtyTable`], for a loop to keep at hand.
#[derive(Clone, Copy)]
pub(crate) struct DirtyByRow<'a>(&'a [DirtyFlags]);

impl DirtyByRow<'_> {
    #[inline]
    pub fn get(self, row: Row) -> DirtyFlags {
        self.0.get(row.0 as usize).copied().unwrap_or(0)
    }
}

impl DirtyTable {
    #[inline]
    pub fn get(&self, row: Row) -> DirtyFlags {
        self.by_row().get(row)
    }

    pub fn by_row(&self) -> DirtyByRow<'_> {
        DirtyByRow(&self.dirty)
    }

    pub fn mark(&mut self, row: Row, dirty: DirtyFlags) {
        if self.dirty.len() <= row.0 as usize {
            self.dirty.resize(row.0 as usize + 1, 0);
        }
        let known = &mut self.dirty[row.0 as usize];
        if *known == 0 {
            self.rows.push(row);
        }
        *known |= dirty;
    }

    pub fn clear(&mut self) {
        for row in self.rows.drain(..) {
            self.dirty[row.0 as usize] = 0;
        }
    }
}
