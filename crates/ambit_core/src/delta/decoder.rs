//! The receiver's side of a stream: keeps the values that may become baselines.

use std::collections::BTreeMap;

use super::{LEAST_BYTES, Limits, Slot, diff::patch};
use crate::wire::{MAX_ENTITY_BYTES, Malformed, Reader};

pub(crate) struct Decoder {
    limits: Limits,
    /// By slot and position.
    values: BTreeMap<(Slot, u64), Vec<u8>>,
    held_bytes: u64,
    newest: u64,
    /// The position after the last value that came.
    end: u64,
}

impl Decoder {
    pub fn new(limits: Limits) -> Self {
        Self { limits, values: BTreeMap::new(), held_bytes: 0, newest: 0, end: 0 }
    }

    /// The value behind a coded form. `None` if that comes so late that its baseline has been forgotten.
    pub fn decode(&mut self, slot: Slot, coded: &[u8]) -> Result<Option<Vec<u8>>, Malformed> {
        let mut reader = Reader::new(coded);
        let (position, distance) = if !self.limits.is_ordered {
            (reader.varint()?, reader.varint()?)
        } else if reader.varint()? == 0 {
            (self.end, 0)
        } else {
            let latest = self.values.range((slot, 0)..=(slot, u64::MAX)).next_back();
            let Some(((_, baseline), _)) = latest else { return Ok(None) };
            (self.end, self.end - baseline)
        };
        let value = if distance == 0 {
            reader.rest().to_vec()
        } else {
            let baseline =
                position.checked_sub(distance).ok_or(Malformed("a baseline is out of range"))?;
            let Some(old) = self.values.get(&(slot, baseline)) else { return Ok(None) };
            let value = patch(old, reader.rest())?;
            self.forget_before(slot, baseline);
            value
        };
        if !(LEAST_BYTES..=MAX_ENTITY_BYTES).contains(&value.len()) {
            return Err(Malformed("a coded value is too short or too long"));
        }
        self.newest = self.newest.max(position);
        self.end = position.saturating_add(value.len() as u64);
        self.held_bytes += value.len() as u64;
        let repeated = self.values.insert((slot, position), value.clone());
        self.held_bytes -= repeated.map_or(0, |old| old.len() as u64);
        if self.held_bytes > self.limits.window / 2 * 3 {
            self.sweep()?;
        }
        Ok(Some(value))
    }

    /// A sender never goes back to an older baseline.
    fn forget_before(&mut self, slot: Slot, baseline: u64) {
        let older = self.values.range((slot, 0)..(slot, baseline)).rev();
        for key in Vec::from_iter(older.skip(self.limits.spare_values).map(|(key, _)| *key)) {
            self.held_bytes -= self.values.remove(&key).map_or(0, |old| old.len() as u64);
        }
    }

    fn sweep(&mut self) -> Result<(), Malformed> {
        let oldest = self.newest.saturating_sub(self.limits.window);
        self.values.retain(|(_, position), _| *position >= oldest);
        self.held_bytes = self.values.values().map(|value| value.len() as u64).sum();
        if self.held_bytes > self.limits.window + MAX_ENTITY_BYTES as u64 {
            return Err(Malformed("the positions of coded values overlap"));
        }
        Ok(())
    }

    #[cfg(test)]
    pub(super) fn held_bytes(&self) -> u64 {
        self.held_bytes
    }
}
