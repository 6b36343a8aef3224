//! Starts a round: fixes the dirty flags that its viewers will read.

use super::{
    Masters,
    dirty::{DirtyByRow, DirtyFlags, VISIBILITY_DIRTY},
    place::{Place, Row},
};

impl Masters {
    /// What happened to a master between the last two rounds.
    #[inline]
    pub(crate) fn dirty(&self, row: Row) -> DirtyFlags {
        self.published.get(row)
    }

    /// The same for every master.
    pub(crate) fn dirty_by_row(&self) -> DirtyByRow<'_> {
        self.published.by_row()
    }

    /// Does ahead of time some work that would otherwise make a round's frame longer.
    pub fn between_rounds(&mut self) {
        self.index.between_rounds();
    }

    /// Call after publishing and before the viewers' rounds.
    pub fn begin_round(&mut self, now: std::time::Duration) {
        self.round += 1;
        self.forget_despawned(now);
        self.published.clear();
        std::mem::swap(&mut self.published, &mut self.pending);

        // A hierarchy is found by its root, so if any member's visibility is dirty, all are.
        let dirty_rows =
            self.published.rows.iter().filter(|row| self.dirty(**row) & VISIBILITY_DIRTY != 0);
        let mut tops = Vec::from_iter(dirty_rows.map(|&row| self.root(row).unwrap_or(row)));
        self.placeless_visibility_dirty = false;
        for &top in &tops {
            match self.get(top).and_then(|master| master.place) {
                Some(Place::At(_)) => self.index.mark_dirty(top.0),
                Some(Place::Everywhere) => self.placeless_visibility_dirty = true,
                _ => {}
            }
        }
        let speed = |key: u32| self.motions[key as usize].speed_at(now.as_secs_f64());
        tops.extend(self.index.begin_round(now, speed).into_iter().map(Row));
        self.any_visibility_dirty = !tops.is_empty();

        // Parents can form a cycle, so each row is entered once.
        const ENTERED: DirtyFlags = 0x80;
        while let Some(row) = tops.pop() {
            if self.dirty(row) & ENTERED == 0 {
                self.published.mark(row, VISIBILITY_DIRTY | ENTERED);
                tops.extend(self.get(row).into_iter().flat_map(|master| &master.children));
            }
        }
    }
}
