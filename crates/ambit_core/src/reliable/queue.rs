//! A queue of messages in one allocation.

use smallvec::SmallVec;

use crate::cache;

/// Each message follows its length, in so many bytes.
const PREFIX_BYTES: usize = size_of::<u32>();

/// So many bytes need no allocation. Most connections have no more at a time, and a large server would wait for
/// memory at each allocation.
const INLINE_BYTES: usize = 96;

/// An empty queue keeps this much memory, or up to sixteen times as much if it was well used.
const KEPT_BYTES: usize = 4 << 10;

/// Byte strings, first in and first out. It allocates nothing for each.
#[derive(Default)]
pub struct OutgoingMessages {
    bytes: SmallVec<[u8; INLINE_BYTES]>,
    /// Where the first message's length is, and the last's.
    first: u32,
    last: u32,
}

impl OutgoingMessages {
    /// Whether it holds no message.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The memory that its messages take.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len() - self.first as usize
    }

    /// Adds a message.
    #[inline]
    pub fn push(&mut self, message: &[u8]) {
        self.last = self
            .bytes
            .len()
            .try_into()
            .expect("a connection ends long before gigabytes wait for it");
        for byte in (message.len() as u32).to_ne_bytes() {
            self.bytes.push(byte);
        }
        self.bytes.extend_from_slice(message);
    }

    /// Lengthens the last message, which must exist, by a few bytes of `head` and then by `body`.
    #[inline]
    pub fn extend_last(&mut self, head: &[u8], body: &[u8]) {
        for &byte in head {
            self.bytes.push(byte);
        }
        self.bytes.extend_from_slice(body);
        let (prefix, message) = self.bytes[self.last as usize..].split_at_mut(PREFIX_BYTES);
        prefix.copy_from_slice(&(message.len() as u32).to_ne_bytes());
    }

    /// The length of the last message.
    #[inline]
    pub fn last_len(&self) -> Option<usize> {
        self.bytes.len().checked_sub(self.last as usize + PREFIX_BYTES)
    }

    /// The oldest message.
    #[inline]
    pub fn front(&self) -> Option<&[u8]> {
        self.iter().next()
    }

    /// Removes the oldest message.
    pub fn pop(&mut self) {
        let Some(length) = self.front().map(<[u8]>::len) else { return };
        self.first += (PREFIX_BYTES + length) as u32;
        if self.size() == 0 {
            self.clear();
        } else if self.first as usize >= self.size() {
            // Moving the rest only after as much has gone keeps the cost constant for each byte.
            self.bytes.drain(..self.first as usize);
            self.last -= std::mem::take(&mut self.first);
        }
    }

    /// Removes every message.
    pub fn clear(&mut self) {
        let is_well_used = self.bytes.len() * 8 > self.bytes.capacity()
            && self.bytes.capacity() <= 16 * KEPT_BYTES;
        let is_too_large = self.bytes.capacity() > KEPT_BYTES && !is_well_used;
        if self.bytes.spilled()
            && !self.is_empty()
            && (is_too_large || self.bytes.len() <= INLINE_BYTES)
        {
            self.bytes = SmallVec::new();
        }
        self.bytes.clear();
        (self.first, self.last) = (0, 0);
    }

    /// Each message, oldest first.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[self.first as usize..];
        std::iter::from_fn(move || {
            let (prefix, after) = rest.split_first_chunk()?;
            rest = after;
            rest.split_off(..u32::from_ne_bytes(*prefix) as usize)
        })
    }

    /// Starts [fetching](crate::cache) both its ends, if they are in an allocation.
    #[inline]
    pub fn prefetch(&self) {
        const LINE: usize = 64;
        if !self.bytes.spilled() {
            return;
        }
        let (start, first) = (self.bytes.as_ptr(), self.first as usize);
        let length = (self.size() + LINE / 2).min(self.bytes.capacity() - first);
        cache::prefetch_bytes(start.wrapping_add(first), length.min(2 * LINE));
        if length > 2 * LINE {
            cache::prefetch_bytes(start.wrapping_add(self.last as usize), 1);
            cache::prefetch_bytes(start.wrapping_add(self.bytes.len()), 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::{collection::vec, prelude::*};

    use super::*;

    /// Step 0 extends the last message, the next `pops` steps take the first, and the others add one.
    fn compare_with_plain_queue(steps: Vec<(u8, Vec<u8>)>, pops: u8) {
        let (mut queue, mut plain) = (OutgoingMessages::default(), VecDeque::<Vec<u8>>::new());
        for (step, bytes) in steps {
            match (step, plain.back_mut()) {
                (0, Some(last)) => {
                    queue.extend_last(&bytes[..bytes.len() / 8], &bytes[bytes.len() / 8..]);
                    last.extend(bytes);
                }
                _ if (1..=pops).contains(&step) => {
                    queue.pop();
                    plain.pop_front();
                }
                _ => {
                    queue.push(&bytes);
                    plain.push_back(bytes);
                }
            }
            assert!(queue.iter().eq(plain.iter().map(Vec::as_slice)));
            assert_eq!(queue.last_len(), plain.back().map(Vec::len));
        }
    }

    proptest! {
        #![proptest_config(crate::wire::seeded())]

        #[test]
        fn a_long_queue_holds_what_a_plain_one_would(steps in vec((0..4_u8, vec(any::<u8>(), 0..900)), 0..200)) {
            compare_with_plain_queue(steps, 1);
        }

        #[test]
        fn so_does_one_that_is_often_inline(steps in vec((0..5_u8, prop_oneof![vec(any::<u8>(), 0..30), vec(any::<u8>(), 0..900)]), 0..200)) {
            compare_with_plain_queue(steps, 2);
        }
    }

    #[test]
    fn a_queue_that_is_never_empty_stays_small() {
        let mut queue = OutgoingMessages::default();
        queue.push(&[0; 100]);
        for _ in 0..10_000 {
            queue.push(&[0; 100]);
            queue.pop();
        }
        assert!(queue.bytes.capacity() < 1_000);
    }
}
