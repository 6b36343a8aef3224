//! Sets aside the masters that no viewer could see, so that their changes need not be noted or published.
//!
//! Such a master keeps only its position current. It is *revealed* when it comes near any view, or a view comes
//! near it, and the caller must then touch all its components.

use super::{Masters, coverage::ViewBox, place::Row};
use crate::NetId;

/// A master that has changed only in its first so many rounds is scenery.
const SETTLING_ROUNDS: u64 = 3;

impl Masters {
    /// How many masters are moving, or have been set aside.
    pub fn movers(&self) -> usize {
        self.index.movers()
    }

    /// Whether any master has been set aside.
    pub fn any_unseen(&self) -> bool {
        self.index.any_unseen()
    }

    /// Before a round: says where its viewers can see, and reveals the masters there. `None` reveals all.
    /// A master counts as nearer by its top speed for `look_ahead` seconds.
    pub fn set_views(&mut self, views: Option<&[ViewBox]>, look_ahead: f32) {
        self.index.set_views(views, look_ahead);
    }

    /// Reveals a master wherever it is, if it has been set aside.
    pub fn reveal(&mut self, row: Row) {
        self.index.reveal(row.0);
    }

    /// The masters that have been revealed since the last call.
    pub fn take_revealed(&mut self) -> Vec<NetId> {
        let keys = self.index.take_revealed();
        keys.into_iter().filter_map(|key| self.id(Row(key))).collect()
    }

    /// After a round: whether a master keeps changing, and is well away from every view.
    pub fn is_worth_hiding(&self, row: Row) -> bool {
        let keeps_changing = |master: &super::Master| {
            let since = (master.inserted_in_round + SETTLING_ROUNDS)
                .max(self.round.saturating_sub(SETTLING_ROUNDS));
            self.changes(row).last_round().is_some_and(|round| round >= since)
        };
        self.index.is_far_from_views(row.0) && self.get(row).is_some_and(keeps_changing)
    }

    /// Sets aside masters that are [worth it](Self::is_worth_hiding), and that no viewer owns.
    pub fn hide(&mut self, rows: impl Iterator<Item = Row>) {
        self.index.hide(rows.map(|row| row.0));
    }

    /// Takes the position of a master that has been set aside. Returns false if that, or anything before it, has
    /// revealed the master.
    #[inline]
    pub fn move_unseen(&mut self, row: Row, position: glam::Vec3) -> bool {
        self.index.shift_unseen(row.0, position)
    }
}
