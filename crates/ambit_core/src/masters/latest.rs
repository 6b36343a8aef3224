//! A master's latest change, ready to be copied into any viewer's packet.

use crate::{
    Version,
    snapshot::{Audience, Snapshot},
    wire::state,
};

/// With the other fields, this fills a cache line.
const MOST_BYTES: usize = 55;

/// Most updates bring a viewer one small change that everyone may see. Reading that from the
/// snapshot takes three dependent fetches from memory, and from here it takes one.
#[derive(Clone)]
pub(crate) struct Latest {
    /// The version of the change before.
    after: Version,
    /// Zero if the change is not of that sort.
    length: u8,
    bytes: [u8; MOST_BYTES],
}

impl Latest {
    pub const NONE: Self = Self { after: Version(0), length: 0, bytes: [0; MOST_BYTES] };

    /// The slots of `snapshot` that have this version or a larger one. `buffer` is for scratch.
    pub fn of(snapshot: &Snapshot, version: Version, buffer: &mut Vec<u8>) -> Self {
        let newest = || snapshot.slots.iter().filter(|slot| slot.version >= version);
        let is_small = |size: u32| (size as usize) < MOST_BYTES;
        if !newest().all(|slot| {
            slot.audience == Audience::Everyone && !slot.expendable && is_small(slot.size)
        }) {
            return Self::NONE;
        }
        buffer.clear();
        state::put_values(
            buffer,
            newest().map(|slot| (slot.kind, slot.value.as_ref().map(|value| &value.bytes[..]))),
        );
        let mut latest = Self::NONE;
        if let Some(bytes) = latest.bytes.get_mut(..buffer.len()) {
            bytes.copy_from_slice(buffer);
            let older =
                snapshot.slots.iter().map(|slot| slot.version).filter(|older| *older < version);
            latest.after = older.max().unwrap_or_default();
            latest.length = buffer.len() as u8;
        }
        latest
    }

    /// A record's values, if a viewer that has everything up to `known` lacks no more than this.
    #[inline]
    pub fn values_after(&self, known: Version) -> Option<&[u8]> {
        (self.length > 0 && known >= self.after).then(|| &self.bytes[..self.length.into()])
    }
}
