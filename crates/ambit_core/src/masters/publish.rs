//! Makes an encoded value the one that viewers get.

use std::{sync::Arc, time::Duration};

use super::{
    Masters,
    dirty::{DISCONTINUITY, DirtyFlags, VALUE_DIRTY},
    latest::Latest,
    master::Master,
    place::Row,
    touch::Moment,
};
use crate::{
    Kind, Version,
    model::{MAX_ENTITY_BYTES, nanos},
    motion::CompactSegment,
    snapshot::{Audience, Slot, Value},
};

/// A value would take its entity past [`MAX_ENTITY_BYTES`], to this size.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge(pub usize);

/// The part of publishing that touches only one row.
pub(super) struct Publisher<'a> {
    pub version: Version,
    pub now: Duration,
    /// For scratch.
    pub buffer: &'a mut Vec<u8>,
}

impl Publisher<'_> {
    /// Returns the flags to set on the row, or `None` if the value equals the last.
    pub fn publish(
        &mut self,
        master: &mut Master,
        motion: &mut CompactSegment,
        kind: Kind,
        value: Option<Value>,
    ) -> Result<Option<DirtyFlags>, TooLarge> {
        let old_slot = master.snapshot.slot(kind);
        let (old, new) = (old_slot.and_then(|slot| slot.value.as_deref()), value.as_ref());
        let unchanged = match (old, new) {
            (Some(old), Some(new)) => old.bytes == new.bytes && old.audience == new.audience,
            (old, new) => old.is_none() && new.is_none(),
        };
        if unchanged {
            return Ok(None);
        }
        let own_size = new.map_or(0, |value| value.bytes.len());
        let others = master.snapshot.slots.iter().filter(|slot| slot.kind != kind);
        let size = own_size + others.map(|slot| slot.size as usize).sum::<usize>();
        if size > MAX_ENTITY_BYTES {
            return Err(TooLarge(size));
        }

        if new.or(old).is_some_and(|value| value.segment().is_some()) {
            *motion = new
                .and_then(Value::public_segment)
                .map_or(CompactSegment::NONE, CompactSegment::new);
        }
        let is_other = |value: &Value| value.is_measured() && value.public_segment().is_none();
        master.other_measures = master.other_measures + u16::from(new.is_some_and(is_other))
            - u16::from(old.is_some_and(is_other));

        let audience = new.or(old).map(|value| value.audience).unwrap_or_default();
        master.depends_on_zone |= matches!(audience, Audience::InnerZones(_));
        let is_gradual = old
            .zip(new)
            .is_some_and(|(old, new)| old.audience == new.audience && !new.breaks_with(old));
        let slot = Slot {
            expendable: new.is_some_and(|value| value.expendable) && old.is_some(),
            kind,
            version: self.version,
            discontinuity_at: old_slot
                .filter(|_| is_gradual)
                .map_or(self.version, |slot| slot.discontinuity_at),
            changed_at: nanos(self.now),
            value: None,
            size: own_size as u32,
            audience,
        };
        master.discontinuity_at = master.discontinuity_at.max(slot.discontinuity_at);
        let snapshot = Arc::make_mut(&mut master.snapshot);
        snapshot.set(slot, value);
        let newest = snapshot.slots.iter().filter(|slot| slot.version >= self.version);
        master.changed_at = newest.map(|slot| slot.changed_at).min().unwrap_or_default();
        master.version = self.version;
        master.latest = Latest::of(&master.snapshot, self.version, self.buffer);
        let is_measurable = is_gradual && audience == Audience::Everyone;
        Ok(Some(if is_measurable { VALUE_DIRTY } else { VALUE_DIRTY | DISCONTINUITY }))
    }
}

impl Masters {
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
        let Some(master) = self.rows[row.0 as usize].get_mut() else { return Ok(false) };
        let mut publisher = Publisher { version: self.version, now, buffer: &mut self.buffer };
        let published = publisher.publish(master, &mut self.motions[row.0 as usize], kind, value);
        if published.is_err() && !master.refused.contains(&kind) {
            master.refused = master.refused.iter().copied().chain([kind]).collect();
            master.has_refused = true;
        }
        let Some(dirty) = published? else { return Ok(false) };
        self.pending.mark(row, dirty);
        if std::mem::take(&mut master.has_refused) {
            let refused = std::mem::take(&mut master.refused);
            let moment = Moment { time: now, tick: self.changes(row).last_tick };
            for refused in refused.into_iter().filter(|refused| *refused != kind) {
                self.touch(row, refused, moment);
            }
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
            let Some(master) = master.get_mut() else { continue };
            if let Some(at) = master.snapshot.slots.iter().position(may_wait) {
                let slot = &mut Arc::make_mut(&mut master.snapshot).slots[at];
                slot.discontinuity_at = slot.version;
                master.discontinuity_at = master.discontinuity_at.max(slot.version);
                self.pending.mark(row, VALUE_DIRTY | DISCONTINUITY);
            }
        }
    }
}
