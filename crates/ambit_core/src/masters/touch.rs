//! Notes which components have changed, so that each is encoded later, once.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Masters, place::Row};
use crate::{Kind, cache, model::nanos};

/// When a change was noticed.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// World time.
    pub time: Duration,
    /// The number of fixed ticks so far.
    pub tick: u64,
}

/// A component that has changed since it was last published.
#[derive(Clone, Copy, Debug)]
pub struct Touched {
    /// Its master's row.
    pub row: Row,
    /// Its type.
    pub kind: Kind,
}

/// The earliest of a run of changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct FirstChange {
    /// World time.
    pub nanos: u64,
    pub changed_ticks_before: u64,
}

/// When one master has changed. It is kept apart from the master, so that noting a change reads one cache line.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Changes {
    /// The number of fixed ticks in which it has changed.
    pub changed_ticks: u64,
    /// The first change after the last round before its latest change. A viewer that was current
    /// at that round has been stale since then.
    pub first: FirstChange,
    /// How many rounds and ticks there had been at its latest change, if it has had one.
    last_round: u64,
    pub(super) last_tick: u64,
    pub(super) unpublished: SmallVec<[Kind; 4]>,
}

impl Changes {
    /// How many rounds there had been at its latest change.
    #[inline]
    pub(super) fn last_round(&self) -> Option<u64> {
        (self.changed_ticks > 0).then_some(self.last_round)
    }

    #[inline]
    fn note_unpublished(&mut self, Touched { row, kind }: Touched, rows: &mut Vec<Row>) {
        if self.unpublished.is_empty() {
            rows.push(row);
        }
        if !self.unpublished.contains(&kind) {
            self.unpublished.push(kind);
        }
    }
}

impl Masters {
    /// Notes that a component changed, in constant time.
    #[inline]
    pub fn touch(&mut self, row: Row, kind: Kind, moment: Moment) {
        if let Some(log) = &mut self.log {
            log.extend(self.rows[row.0 as usize].get().map(|master| (master.id, kind)));
        }
        // A suspended round's viewers have yet to read the first change before it.
        let rounds = self.finished_rounds();
        let changes = &mut self.changes[row.0 as usize];
        let round = changes.last_round();
        changes.changed_ticks += u64::from(round.is_none() || changes.last_tick != moment.tick);
        (changes.last_round, changes.last_tick) = (rounds, moment.tick);
        if round != Some(rounds) {
            let changed_ticks_before = changes.changed_ticks - 1;
            changes.first = FirstChange { nanos: nanos(moment.time), changed_ticks_before };
        }
        changes.note_unpublished(Touched { row, kind }, &mut self.unpublished);
    }

    /// The same for many masters.
    pub fn touch_each(&mut self, rows: &[Row], kind: Kind, moment: Moment) {
        for (nth, &row) in rows.iter().enumerate() {
            self.prefetch_changes_ahead(rows, nth);
            self.touch(row, kind, moment);
        }
    }

    /// Takes the components of the wanted kinds that have been touched since they were last taken, by row, for the caller to publish.
    /// Some may be of masters that have been removed.
    pub fn take_touched(&mut self, is_wanted: impl Fn(Kind) -> bool) -> Vec<Touched> {
        // They come in a few runs that are each in order, which this sort makes use of.
        self.unpublished.sort();
        let mut rows = std::mem::take(&mut self.unpublished);
        let (mut touched, mut kept) = (Vec::with_capacity(rows.len()), 0);
        for nth in 0..rows.len() {
            self.prefetch_changes_ahead(&rows, nth);
            let row = rows[nth];
            let unpublished = &mut self.changes[row.0 as usize].unpublished;
            unpublished.retain(|&mut kind| {
                touched.extend(is_wanted(kind).then_some(Touched { row, kind }));
                !is_wanted(kind)
            });
            if unpublished.is_empty() {
                // A master that has woken or been enabled has had every kind here, on the heap.
                *unpublished = SmallVec::new();
            } else {
                rows[kept] = row;
                kept += 1;
            }
        }
        rows.truncate(kept);
        self.unpublished = rows;
        touched
    }

    /// Undoes the taking of a component that has not been published.
    pub fn put_back(&mut self, touched: Touched) {
        self.changes[touched.row.0 as usize].note_unpublished(touched, &mut self.unpublished);
    }

    /// About how many masters have been touched since they were last taken.
    pub fn touched_count(&self) -> usize {
        self.unpublished.len()
    }

    #[inline]
    pub(crate) fn changes(&self, row: Row) -> &Changes {
        &self.changes[row.0 as usize]
    }

    #[inline]
    fn prefetch_changes_ahead(&self, rows: &[Row], nth: usize) {
        if let Some(&ahead) = rows.get(nth + cache::BATCH) {
            cache::prefetch(self.changes(ahead));
        }
    }
}
