//! Puts large state packets back together.

use std::collections::BTreeMap;

use crate::wire::{Malformed, state::Fragment};

/// Twice what a server keeps open at once.
const MAX_BYTES: usize = 16 << 20;
/// Charged for each fragment and packet, so that empty ones are not free.
const OVERHEAD: usize = 128;

#[derive(Default)]
struct Partial {
    pieces: BTreeMap<u32, Vec<u8>>,
    count: Option<usize>,
    /// Remembered until the server has heard, so that a repeated fragment does not start it anew.
    done: bool,
}

impl Partial {
    fn size(&self) -> usize {
        self.pieces.values().map(|piece| piece.len() + OVERHEAD).sum()
    }
}

#[derive(Default)]
pub(super) struct Reassembly {
    partials: BTreeMap<u64, Partial>,
    oldest_open: u64,
    bytes: usize,
}

impl Reassembly {
    /// Returns the packet that `fragment` completes.
    pub fn add(&mut self, fragment: &Fragment) -> Result<Option<Vec<u8>>, Malformed> {
        self.oldest_open = self.oldest_open.max(fragment.oldest_open);
        for (_, closed) in self.partials.extract_if(..self.oldest_open, |_, _| true) {
            self.bytes -= closed.size();
        }
        if fragment.whole < self.oldest_open {
            return Ok(None);
        }
        if self.bytes + self.partials.len() * OVERHEAD > MAX_BYTES {
            return Err(Malformed("too many large packets are unfinished"));
        }
        let partial = self.partials.entry(fragment.whole).or_default();
        if partial.done || partial.pieces.contains_key(&fragment.index) {
            return Ok(None);
        }
        partial.pieces.insert(fragment.index, fragment.bytes.to_vec());
        self.bytes += fragment.bytes.len() + OVERHEAD;
        if fragment.is_last {
            partial.count = Some(fragment.index as usize + 1);
        }
        partial.done = partial.count == Some(partial.pieces.len());
        Ok(partial.done.then(|| {
            self.bytes -= partial.size();
            std::mem::take(&mut partial.pieces).into_values().collect::<Vec<_>>().concat()
        }))
    }
}
