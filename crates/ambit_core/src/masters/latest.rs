//! A master's latest change, ready to be copied into any viewer's packet.

use crate::{
    Stamp,
    snapshot::{Audience, Snapshot},
    wire::state,
};

/// With the other fields, this fills a cache line.
const MOST_BYTES: usize = 55;

/// Most updates bring a viewer one small change that everyone may see. Reading that from the
/// snapshot takes three dependent fetches from memory, and from here it takes one.
pub(crate) struct Latest {
    /// The stamp of the change before.
    after: Stamp,
    /// Zero if the change is not of that sort.
    length: u8,
    bytes: [u8; MOST_BYTES],
}

impl Latest {
    pub const NONE: Self = Self { after: Stamp(0), length: 0, bytes: [0; MOST_BYTES] };

    /// The slots of `snapshot` that have this `stamp`, its largest. `buffer` is for scratch.
    pub fn of(snapshot: &Snapshot, stamp: Stamp, buffer: &mut Vec<u8>) -> Self {
        let newest = || snapshot.slots.iter().filter(|slot| slot.stamp == stamp);
        let is_small = |size: u32| (size as usize) < MOST_BYTES;
        if !newest()
            .all(|it| it.audience == Audience::Everyone && !it.expendable && is_small(it.size))
        {
            return Self::NONE;
        }
        buffer.clear();
        state::put_values(
            buffer,
            newest().map(|it| (it.kind, it.value.as_ref().map(|value| &value.bytes[..]))),
        );
        let mut latest = Self::NONE;
        if let Some(bytes) = latest.bytes.get_mut(..buffer.len()) {
            bytes.copy_from_slice(buffer);
            let older = snapshot.slots.iter().map(|slot| slot.stamp).filter(|older| *older < stamp);
            (latest.after, latest.length) = (older.max().unwrap_or_default(), buffer.len() as u8);
        }
        latest
    }

    /// A record's values, if a viewer that has everything up to `known` lacks no more than this.
    pub fn values_after(&self, known: Stamp) -> Option<&[u8]> {
        (self.length > 0 && known >= self.after).then(|| &self.bytes[..self.length.into()])
    }
}
