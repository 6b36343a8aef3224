//! Notes which components have changed, so that each is encoded later, once.

use std::time::Duration;

use super::{
    Masters,
    master::{FirstChange, Master},
    place::Row,
};
use crate::{Kind, NetId, cache, model::nanos};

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
    /// Its master's id.
    pub id: NetId,
    /// Its type.
    pub kind: Kind,
}

#[inline]
fn note_unpublished(master: &mut Master, (row, kind): (Row, Kind), rows: &mut Vec<Row>) {
    if master.unpublished.is_empty() {
        rows.push(row);
    }
    if !master.unpublished.contains(&kind) {
        master.unpublished.push(kind);
    }
}

impl Masters {
    /// Notes that a component changed, in constant time.
    #[inline]
    pub fn touch(&mut self, row: Row, kind: Kind, moment: Moment) {
        let Some(master) = self.rows[row.0 as usize].get_mut() else { return };
        if let Some(log) = &mut self.log {
            log.push((master.id, kind));
        }
        let (round, tick) = master.last_change.replace((self.round, moment.tick)).unzip();
        master.changed_ticks += u64::from(tick != Some(moment.tick));
        if round != Some(self.round) {
            let changed_ticks_before = master.changed_ticks - 1;
            master.first_change = FirstChange { nanos: nanos(moment.time), changed_ticks_before };
        }
        note_unpublished(master, (row, kind), &mut self.unpublished);
    }

    /// The same for many masters.
    pub fn touch_each(&mut self, rows: &[Row], kind: Kind, moment: Moment) {
        for (nth, &row) in rows.iter().enumerate() {
            self.prefetch_changes_ahead(rows, nth);
            self.touch(row, kind, moment);
        }
    }

    /// Takes the components of the wanted kinds that have been touched since they were last taken, by row, for the caller to publish.
    pub fn take_touched(&mut self, is_wanted: impl Fn(Kind) -> bool) -> Vec<Touched> {
        // They come in a few runs that are each in order, which this sort makes use of.
        self.unpublished.sort();
        let mut rows = std::mem::take(&mut self.unpublished);
        let mut touched = Vec::with_capacity(rows.len());
        for (nth, &row) in rows.iter().enumerate() {
            self.prefetch_changes_ahead(&rows, nth);
            let Some(master) = self.rows[row.0 as usize].get_mut() else { continue };
            master.unpublished.retain(|&mut kind| {
                touched.extend(is_wanted(kind).then_some(Touched { row, id: master.id, kind }));
                !is_wanted(kind)
            });
            if !master.unpublished.is_empty() {
                self.unpublished.push(row);
            }
        }
        if self.unpublished.is_empty() {
            rows.clear();
            self.unpublished = rows;
        }
        touched
    }

    /// Undoes the taking of a component that has not been published.
    pub fn put_back(&mut self, Touched { row, kind, .. }: Touched) {
        if let Some(master) = self.rows[row.0 as usize].get_mut() {
            note_unpublished(master, (row, kind), &mut self.unpublished);
        }
    }

    /// About how many masters have been touched since they were last taken.
    pub fn touched_count(&self) -> usize {
        self.unpublished.len()
    }

    #[inline]
    fn prefetch_changes_ahead(&self, rows: &[Row], nth: usize) {
        if let Some(ahead) = rows.get(nth + cache::BATCH) {
            self.rows[ahead.0 as usize].prefetch_changes();
        }
    }
}
