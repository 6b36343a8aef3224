//! What happened to each master between two rounds, in a byte, so that a viewer can pass over the
//! rest without reading them.

use std::sync::Arc;

use super::{Masters, Place, Row};
use crate::{Kind, snapshot::Slot};

/// A set of the things that can have happened.
pub(crate) type News = u8;
/// It has a new value.
pub(crate) const CHANGED: News = 1;
/// That may be a change which no bound measures, or which some viewers may not see.
pub(crate) const BROKE: News = 2;
/// Who sees it may have changed, other than by its moving at its pace.
pub(crate) const STIRRED: News = 4;

/// By row.
#[derive(Default)]
pub(super) struct Bulletin {
    news: Vec<News>,
    /// The rows that have any.
    rows: Vec<Row>,
}

/// A round's [`Bulletin`], for a loop to keep at hand.
#[derive(Clone, Copy)]
pub(crate) struct NewsByRow<'a>(&'a [News]);

impl NewsByRow<'_> {
    #[inline]
    pub fn get(self, row: Row) -> News {
        self.0.get(row.0 as usize).copied().unwrap_or(0)
    }
}

impl Bulletin {
    pub fn get(&self, row: Row) -> News {
        NewsByRow(&self.news).get(row)
    }

    pub fn post(&mut self, row: Row, news: News) {
        if self.news.len() <= row.0 as usize {
            self.news.resize(row.0 as usize + 1, 0);
        }
        let known = &mut self.news[row.0 as usize];
        self.rows.extend((*known == 0).then_some(row));
        *known |= news;
    }

    fn clear(&mut self) {
        self.rows.drain(..).for_each(|row| self.news[row.0 as usize] = 0);
    }
}

impl Masters {
    /// What happened to a master between the last two rounds.
    pub(crate) fn news(&self, row: Row) -> News {
        self.published.get(row)
    }

    /// The same for every master.
    pub(crate) fn news_by_row(&self) -> NewsByRow<'_> {
        NewsByRow(&self.published.news)
    }

    /// Has the next round send `kind` to every viewer that is behind on it, whatever the bounds.
    pub fn hurry(&mut self, kind: Kind) {
        let may_wait = |slot: &Slot| slot.kind == kind && slot.broke_at < slot.stamp;
        for (row, master) in (0..).map(Row).zip(&mut self.rows) {
            let Some(master) = master else { continue };
            if let Some(at) = master.snapshot.slots.iter().position(may_wait) {
                let slot = &mut Arc::make_mut(&mut master.snapshot).slots[at];
                slot.broke_at = slot.stamp;
                self.pending.post(row, CHANGED | BROKE);
            }
        }
    }

    /// Call after publishing and before the viewers' rounds.
    pub fn begin_round(&mut self, now: std::time::Duration) {
        self.round += 1;
        self.forget_despawned(now);
        self.published.clear();
        std::mem::swap(&mut self.published, &mut self.pending);

        // A hierarchy is found by its root, so what stirs any member stirs them all.
        let stirred = self.published.rows.iter().filter(|row| self.news(**row) & STIRRED != 0);
        let mut tops = Vec::from_iter(stirred.map(|&row| self.root(row).unwrap_or(row)));
        self.placeless_stirred = false;
        for &top in &tops {
            match self.get(top).and_then(|master| master.place) {
                Some(Place::At(_)) => self.index.stir(top.0),
                Some(Place::Everywhere) => self.placeless_stirred = true,
                _ => {}
            }
        }
        tops.extend(self.index.begin_round(now).into_iter().map(Row));
        self.any_stirred = !tops.is_empty();

        // Parents can form a cycle, so each row is entered once.
        const ENTERED: News = 0x80;
        while let Some(row) = tops.pop() {
            if self.news(row) & ENTERED == 0 {
                self.published.post(row, STIRRED | ENTERED);
                tops.extend(self.get(row).into_iter().flat_map(|master| &master.children));
            }
        }
    }
}
