//! Notes which components have changed, so that each is encoded later, once.

use std::time::Duration;

use super::{Masters, master::FirstChange, place::Row};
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
        if master.unpublished.is_empty() {
            self.unpublished.push(row);
        }
        if !master.unpublished.iter().any(|known| *known == kind) {
            master.unpublished.push(kind);
        }
    }

    /// The same for many masters.
    pub fn touch_each(&mut self, rows: &[Row], kind: Kind, moment: Moment) {
        for (nth, &row) in rows.iter().enumerate() {
            self.prefetch_changes_ahead(rows, nth);
            self.touch(row, kind, moment);
        }
    }

    /// Takes the components touched since the last call, by row, for the caller to publish.
    pub fn take_touched(&mut self) -> Vec<Touched> {
        // They come in a few runs that are each in order, which this sort makes use of.
        self.unpublished.sort();
        let mut touched = Vec::with_capacity(self.unpublished.len());
        for (nth, &row) in self.unpublished.iter().enumerate() {
            self.prefetch_changes_ahead(&self.unpublished, nth);
            if let Some(master) = self.rows[row.0 as usize].get_mut() {
                touched.extend(master.unpublished.iter().map(|&kind| Touched {
                    row,
                    id: master.id,
                    kind,
                }));
                master.unpublished.clear();
            }
        }
        self.unpublished.clear();
        touched
    }

    #[inline]
    fn prefetch_changes_ahead(&self, rows: &[Row], nth: usize) {
        if let Some(ahead) = rows.get(nth + cache::BATCH) {
            self.rows[ahead.0 as usize].prefetch_changes();
        }
    }
}
