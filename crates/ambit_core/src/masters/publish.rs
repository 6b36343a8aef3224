//! How a change gets into the table: it is touched when noticed, and published once it is encoded.

use std::{sync::Arc, time::Duration};

use super::{
    Masters,
    dirty::{DISCONTINUITY, VALUE_DIRTY},
    latest::Latest,
    master::{FirstChange, Master},
    place::Row,
};
use crate::{
    Kind, NetId, Version,
    model::MAX_ENTITY_BYTES,
    motion::CompactSegment,
    snapshot::{Audience, Slot, Value},
};

/// When a change was noticed.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// World time.
    pub time: Duration,
    /// The number of fixed ticks so far.
    pub tick: u64,
}

/// A value would take its entity past [`MAX_ENTITY_BYTES`], to this size.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge(pub usize);

impl Masters {
    /// Notes that a component changed, in constant time. It is encoded later, once.
    pub fn touch(&mut self, row: Row, kind: Kind, moment: Moment) {
        let Some(master) = &mut self.rows[row.0 as usize] else { return };
        if let Some(log) = &mut self.log {
            log.push((master.id, kind));
        }
        let (round, tick) = master.last_change.replace((self.round, moment.tick)).unzip();
        master.changed_ticks += u64::from(tick != Some(moment.tick));
        if round != Some(self.round) {
            let changed_ticks_before = master.changed_ticks - 1;
            master.first_change =
                FirstChange { nanos: moment.time.as_nanos() as u64, changed_ticks_before };
        }
        if master.unpublished.is_empty() {
            self.unpublished.push(row);
        }
        if !master.unpublished.contains(&kind) {
            master.unpublished.push(kind);
        }
    }

    /// Takes the components touched since the last call, for the caller to publish.
    pub fn take_touched(&mut self) -> Vec<(Row, NetId, Kind)> {
        let mut touched = Vec::with_capacity(self.unpublished.len());
        for row in self.unpublished.drain(..) {
            if let Some(Master { id, unpublished, .. }) = &mut self.rows[row.0 as usize] {
                touched.extend(unpublished.drain(..).map(|kind| (row, *id, kind)));
            }
        }
        touched
    }

    /// Brings into the processor's caches what publishing these will read. Short loops let
    /// the fetches overlap.
    pub fn prefetch(&self, touched: &[(Row, NetId, Kind)]) {
        let snapshots = || {
            touched.iter().filter_map(|(row, _, kind)| Some((&*self.get(*row)?.snapshot, *kind)))
        };
        let sizes = snapshots().flat_map(|(snapshot, _)| &snapshot.slots).map(|slot| slot.size);
        std::hint::black_box(sizes.fold(0, u32::wrapping_add));
        let values =
            snapshots().filter_map(|(snapshot, kind)| snapshot.slot(kind)?.value.as_deref());
        std::hint::black_box(
            values.filter_map(|value| value.bytes.first()).fold(0, |sum, byte| sum ^ byte),
        );
    }

    /// Starts the next place in the server's order, which values published from now on will have.
    pub fn advance(&mut self) -> Version {
        self.version.0 += 1;
        self.version
    }

    pub(crate) fn version(&self) -> Version {
        self.version
    }

    /// Makes `value` the one that viewers get. Returns false if it equals the last.
    pub fn publish(
        &mut self,
        row: Row,
        kind: Kind,
        value: Option<Value>,
        now: Duration,
    ) -> Result<bool, TooLarge> {
        let Some(master) = &mut self.rows[row.0 as usize] else { return Ok(false) };
        let old = master.snapshot.slot(kind).and_then(|slot| slot.value.as_deref());
        let unchanged = match (old, &value) {
            (Some(old), Some(new)) => old.bytes == new.bytes && old.audience == new.audience,
            (old, new) => old.is_none() && new.is_none(),
        };
        if unchanged {
            return Ok(false);
        }
        let own_size = value.as_ref().map_or(0, |value| value.bytes.len());
        let others = master.snapshot.slots.iter().filter(|slot| slot.kind != kind);
        let size = own_size + others.map(|slot| slot.size as usize).sum::<usize>();
        master.refused.retain(|refused| *refused != kind);
        if size > MAX_ENTITY_BYTES {
            master.refused.push(kind);
            return Err(TooLarge(size));
        }
        let audience = value.as_ref().or(old).map(|value| value.audience).unwrap_or_default();
        let expendable = value.as_ref().is_some_and(|value| value.expendable) && old.is_some();
        let is_gradual = old
            .zip(value.as_ref())
            .is_some_and(|(old, new)| old.audience == new.audience && !new.breaks_with(old));
        let discontinuity_at = master
            .snapshot
            .slot(kind)
            .filter(|_| is_gradual)
            .map_or(self.version, |slot| slot.discontinuity_at);
        self.pending.mark(
            row,
            if is_gradual && audience == Audience::Everyone {
                VALUE_DIRTY
            } else {
                VALUE_DIRTY | DISCONTINUITY
            },
        );
        let new = value.as_ref();
        if new.or(old).is_some_and(|value| value.segment().is_some()) {
            self.motions.resize(self.motions.len().max(row.0 as usize + 1), CompactSegment::NONE);
            self.motions[row.0 as usize] = new
                .and_then(Value::public_segment)
                .map_or(CompactSegment::NONE, CompactSegment::new);
        }
        let is_other = |value: &Value| value.is_measured() && value.public_segment().is_none();
        master.other_measures = master.other_measures + u16::from(new.is_some_and(is_other))
            - u16::from(old.is_some_and(is_other));
        let (version, size) = (self.version, own_size as u32);
        let slot = Slot {
            expendable,
            kind,
            version,
            discontinuity_at,
            changed_at: now,
            value: None,
            size,
            audience,
        };
        Arc::make_mut(&mut master.snapshot).set(slot, value);
        master.version = version;
        master.latest = Latest::of(&master.snapshot, version, &mut self.buffer);
        let tick = master.last_change.map_or(0, |(_, tick)| tick);
        for kind in std::mem::take(&mut master.refused) {
            self.touch(row, kind, Moment { time: now, tick });
        }
        Ok(true)
    }

    /// The bytes that were last published for one of a master's components.
    pub fn published(&self, row: Row, kind: Kind) -> Option<&[u8]> {
        Some(&self.get(row)?.snapshot.slot(kind)?.value.as_ref()?.bytes)
    }

    /// Whether the last motion that a master published, if any, has it standing still in game time.
    pub fn is_at_rest(&self, row: Row, now: Duration) -> bool {
        let segment = self
            .get(row)
            .and_then(|master| master.snapshot.values().find_map(|(_, value)| value.segment()));
        segment.is_none_or(|segment| segment.game_velocity_at(now) == glam::Vec3::ZERO)
    }

    /// Has the next round send `kind` to every viewer that is behind on it, whatever the bounds.
    pub fn expedite(&mut self, kind: Kind) {
        let may_wait = |slot: &Slot| slot.kind == kind && slot.discontinuity_at < slot.version;
        for (row, master) in (0..).map(Row).zip(&mut self.rows) {
            let Some(master) = master else { continue };
            if let Some(at) = master.snapshot.slots.iter().position(may_wait) {
                let slot = &mut Arc::make_mut(&mut master.snapshot).slots[at];
                slot.discontinuity_at = slot.version;
                self.pending.mark(row, VALUE_DIRTY | DISCONTINUITY);
            }
        }
    }
}
