//! Divides the table among threads, so that a round's many changes are published in parallel.

use std::{num::NonZeroU64, time::Duration};

use super::{
    Masters, dirty::DirtyFlags, master::Entry, place::Row, prefetch::prefetch_for_publishing,
    publish::Publisher, touch::Touched,
};
use crate::{Key, Version, cache, motion::CompactSegment, snapshot::Value};

/// How many components a share has, or a few more: few enough that the threads finish together.
const SHARE_SIZE: usize = 128;

/// Some neighbouring rows, and their components that are to be published.
pub struct Share<'a> {
    touched: &'a [Touched],
    first_row: usize,
    rows: &'a mut [Entry],
    motions: &'a mut [CompactSegment],
    version: Version,
    now: Duration,
    dirty: Vec<(Row, DirtyFlags)>,
    left_over: Vec<Touched>,
}

impl Share<'_> {
    /// Publishes what `capture` gives for each component, where `Some(None)` is a removal. It leaves over those that it gives
    /// nothing for, and those of a master that has no [handle](Masters::set_handle), or is or was too large.
    pub fn publish(&mut self, mut capture: impl FnMut(Key, NonZeroU64) -> Option<Option<Value>>) {
        let mut publisher =
            Publisher { version: self.version, now: self.now, buffer: &mut Vec::new() };
        let index = |touched: &Touched| touched.row.0 as usize - self.first_row;
        self.dirty.reserve(self.touched.len());
        for batch in self.touched.chunks(cache::BATCH) {
            prefetch_for_publishing(
                batch
                    .iter()
                    .map(|touched| (&self.rows[index(touched)], touched.kind..=touched.kind)),
            );
            for touched in batch {
                let Some(master) = self.rows[index(touched)].get_mut() else { continue };
                let motion = &mut self.motions[index(touched)];
                let handle = master.handle.filter(|_| !master.has_refused);
                let value = handle.and_then(|handle| capture((master.id, touched.kind), handle));
                match value.map(|value| publisher.publish(master, motion, touched.kind, value)) {
                    Some(Ok(dirty)) => self.dirty.extend(dirty.map(|dirty| (touched.row, dirty))),
                    Some(Err(_)) | None => self.left_over.push(*touched),
                }
            }
        }
    }
}

impl Masters {
    /// Divides what [`take_touched`](Self::take_touched) gave into shares, each of which `run` must
    /// [publish](Share::publish) once. Returns what they have left over, for [`publish`](Self::publish).
    pub fn publish_in_shares(
        &mut self,
        mut touched: &[Touched],
        now: Duration,
        run: impl FnOnce(&mut [Share]),
    ) -> Vec<Touched> {
        let (mut rows, mut motions) = (&mut self.rows[..], &mut self.motions[..]);
        let (mut shares, mut first_row) = (Vec::new(), 0);
        while let Some(&Touched { row: last, .. }) = touched.get(SHARE_SIZE).or(touched.last()) {
            let (count, length) = (
                touched.partition_point(|other| other.row <= last),
                last.0 as usize + 1 - first_row,
            );
            shares.push(Share {
                touched: touched.split_off(..count).expect("it was counted there"),
                first_row,
                rows: rows.split_off_mut(..length).expect("no row is ever taken away"),
                motions: motions.split_off_mut(..length).expect("each row has a motion"),
                version: self.version,
                now,
                dirty: Vec::new(),
                left_over: Vec::new(),
            });
            first_row += length;
        }
        run(&mut shares);
        for &(row, dirty) in shares.iter().flat_map(|share| &share.dirty) {
            self.pending.mark(row, dirty);
        }
        shares.into_iter().flat_map(|share| share.left_over).collect()
    }
}
