//! Splits what is too large for a datagram, and puts it together again: reliable messages and state
//! packets alike.
//!
//! ```text
//! fragment = (0 << 1 | more) bytes                                      on an ordered channel
//!          | ((index + 1) << 1 | more) message (message - oldest) bytes on any other
//! ```
//!
//! The first form carries `Hello` and `Refused`, which every release must be able to read, so it
//! cannot change.
//!
//! renet can slice messages itself, but a forged slice panics it, and it loses an unreliable message
//! whole if one slice is lost. Ambit drops every slice unread.

use std::{borrow::Cow, collections::BTreeMap};

use super::{MAX_MESSAGE_BYTES, Malformed, Reader, put_varint};

/// What a fragment carries on an ordered channel, after its header of one byte.
const ORDERED_PAYLOAD_BYTES: usize = MAX_MESSAGE_BYTES - 1;
/// What a numbered fragment carries, which leaves room for its header and its datagram's.
pub(crate) const FRAGMENT_BYTES: usize = 1_140;
/// What a reassembler charges for each thing that it keeps track of, so that empty ones are not free.
const ENTRY_OVERHEAD: usize = 128;

/// Where a fragment belongs, for a channel that may lose or reorder it.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    /// The number of the message that it is part of.
    pub message: u64,
    /// The sender has heard that every message before this one has arrived. At most `message`.
    pub oldest_unfinished: u64,
    pub index: u32,
}

struct Fragment<'a> {
    /// `None` on an ordered channel, where each fragment follows the one before.
    position: Option<Position>,
    is_last: bool,
    payload: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// The fragment of `message` with this index, if each carries `size` bytes.
    fn cut(message: &'a [u8], size: usize, index: usize, position: Option<Position>) -> Self {
        let end = message.len().min((index + 1) * size);
        Self { position, is_last: end == message.len(), payload: &message[index * size..end] }
    }

    fn put(&self, out: &mut Vec<u8>) {
        let ordinal = self.position.map_or(0, |position| u64::from(position.index) + 1);
        put_varint(out, ordinal << 1 | u64::from(!self.is_last));
        if let Some(Position { message, oldest_unfinished, .. }) = self.position {
            put_varint(out, message);
            put_varint(out, message - oldest_unfinished);
        }
        out.extend_from_slice(self.payload);
    }

    fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let head: u32 = reader.narrow()?;
        let mut position = None;
        if let Some(index) = (head >> 1).checked_sub(1) {
            let message = reader.varint()?;
            let oldest_unfinished = message.saturating_sub(reader.varint()?);
            position = Some(Position { message, oldest_unfinished, index });
        }
        Ok(Self { position, is_last: head & 1 == 0, payload: reader.rest() })
    }
}

/// Splits a message, which must not be empty, for a reliable and ordered channel. Each fragment fits
/// one packet, and a small message is one fragment.
pub fn split(message: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..message.len().div_ceil(ORDERED_PAYLOAD_BYTES)).map(|index| {
        let fragment = Fragment::cut(message, ORDERED_PAYLOAD_BYTES, index, None);
        let mut out = Vec::with_capacity(1 + fragment.payload.len());
        fragment.put(&mut out);
        out
    })
}

/// The start of an ordered fragment that holds a whole message. It may grow to [`MAX_MESSAGE_BYTES`].
pub const WHOLE: [u8; 1] = [0];

/// How many numbered fragments a message takes.
pub(crate) fn count_numbered(message: &[u8]) -> u32 {
    message.len().div_ceil(FRAGMENT_BYTES) as u32
}

/// Writes one numbered fragment of `message`. Its index must be below [`count_numbered`].
pub(crate) fn put_numbered(out: &mut Vec<u8>, message: &[u8], position: Position) {
    Fragment::cut(message, FRAGMENT_BYTES, position.index as usize, Some(position)).put(out);
}

/// A message of which some fragments have come.
#[derive(Default)]
struct Partial {
    /// The payloads of the fragments before `next_index`.
    joined: Vec<u8>,
    next_index: u64,
    /// The payloads that have come ahead of a missing one, by index.
    early: BTreeMap<u64, Vec<u8>>,
    last_index: Option<u64>,
    /// What it counts for against the limit.
    bytes: usize,
}

impl Partial {
    /// A complete message is remembered until the sender has heard, so that a duplicate of one of its
    /// fragments does not start it anew.
    fn is_complete(&self) -> bool {
        self.last_index.is_some_and(|last| last < self.next_index)
    }

    fn add(&mut self, index: u64, fragment: &Fragment) {
        if self.is_complete() || index < self.next_index || self.early.contains_key(&index) {
            return;
        }
        if fragment.is_last {
            self.last_index = Some(index);
        }
        self.bytes += fragment.payload.len();
        if index > self.next_index {
            self.early.insert(index, fragment.payload.to_vec());
            self.bytes += ENTRY_OVERHEAD;
            return;
        }
        self.joined.extend_from_slice(fragment.payload);
        self.next_index += 1;
        while let Some(payload) = self.early.remove(&self.next_index) {
            self.joined.extend(payload);
            self.next_index += 1;
            self.bytes -= ENTRY_OVERHEAD;
        }
    }
}

/// Puts one channel's fragments together into messages, in bounded memory.
pub struct Reassembler {
    /// By the message's number.
    partials: BTreeMap<u64, Partial>,
    oldest_unfinished: u64,
    /// The sum of the partials' bytes.
    bytes: usize,
    limit: usize,
}

impl Reassembler {
    /// A reassembler that holds at most `limit` bytes. On an ordered channel, that is the size of the
    /// largest message.
    pub fn new(limit: usize) -> Self {
        Self { partials: BTreeMap::new(), oldest_unfinished: 0, bytes: 0, limit }
    }

    /// Takes a fragment, and returns the message that it completes. After an error, end the connection.
    pub fn push<'a>(&mut self, fragment: &'a [u8]) -> Result<Option<Cow<'a, [u8]>>, Malformed> {
        let fragment = Fragment::decode(fragment)?;
        let Some(position) = fragment.position else { return self.push_ordered(&fragment) };
        self.forget_before(position.oldest_unfinished);
        if position.message < self.oldest_unfinished {
            return Ok(None);
        }
        Ok(self.add(position.message, position.index.into(), &fragment)?.map(Cow::Owned))
    }

    fn push_ordered<'a>(
        &mut self,
        fragment: &Fragment<'a>,
    ) -> Result<Option<Cow<'a, [u8]>>, Malformed> {
        // Nearly every message is one fragment, which needs no bookkeeping.
        if fragment.is_last && self.partials.is_empty() && fragment.payload.len() <= self.limit {
            return Ok(Some(fragment.payload.into()));
        }
        let number = self.oldest_unfinished;
        let index = self.partials.get(&number).map_or(0, |partial| partial.next_index);
        let message = self.add(number, index, fragment)?;
        if message.is_some() {
            self.forget_before(number.saturating_add(1));
        }
        Ok(message.map(Cow::Owned))
    }

    fn add(
        &mut self,
        number: u64,
        index: u64,
        fragment: &Fragment,
    ) -> Result<Option<Vec<u8>>, Malformed> {
        let others = self.partials.len() - usize::from(self.partials.contains_key(&number));
        let partial = self.partials.entry(number).or_default();
        if partial.is_complete() {
            return Ok(None);
        }
        self.bytes -= partial.bytes;
        partial.add(index, fragment);
        self.bytes += partial.bytes;
        if self.bytes + others * ENTRY_OVERHEAD > self.limit {
            return Err(Malformed("a message is over the size limit"));
        }
        if !partial.is_complete() {
            return Ok(None);
        }
        self.bytes -= std::mem::take(&mut partial.bytes);
        partial.early.clear();
        Ok(Some(std::mem::take(&mut partial.joined)))
    }

    fn forget_before(&mut self, number: u64) {
        self.oldest_unfinished = self.oldest_unfinished.max(number);
        for (_, forgotten) in self.partials.extract_if(..self.oldest_unfinished, |_, _| true) {
            self.bytes -= forgotten.bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(length: usize) -> Vec<u8> {
        (0..length).map(|n| (n % 251) as u8).collect()
    }

    #[test]
    fn a_short_message_is_one_fragment_that_starts_as_a_whole_one() {
        assert!(split(&[7, 8]).eq([[&WHOLE[..], &[7, 8]].concat()]));
    }

    fn numbered(bytes: &[u8], message: u64, oldest_unfinished: u64) -> Vec<Vec<u8>> {
        let fragment = |index| {
            let mut out = Vec::new();
            put_numbered(&mut out, bytes, Position { message, oldest_unfinished, index });
            out
        };
        (0..count_numbered(bytes)).map(fragment).collect()
    }

    #[test]
    fn messages_come_back_whole_up_to_the_limit() {
        let mut reassembler = Reassembler::new(5_000);
        for length in [1, MAX_MESSAGE_BYTES - 1, MAX_MESSAGE_BYTES, 5_000, 1] {
            let message = message(length);
            let joined: Vec<_> = split(&message)
                .filter_map(|part| reassembler.push(&part).unwrap().map(Cow::into_owned))
                .collect();
            assert_eq!(joined, [message]);
        }
        assert!(split(&[0; 5_001]).any(|part| reassembler.push(&part).is_err()));
    }

    #[test]
    fn an_ordered_fragment_has_the_one_byte_header_that_every_release_reads() {
        let fragments: Vec<_> = split(&[7; MAX_MESSAGE_BYTES]).collect();
        assert_eq!(fragments, [[vec![1], vec![7; MAX_MESSAGE_BYTES - 1]].concat(), vec![0, 7]]);
    }

    #[test]
    fn shuffled_and_duplicated_fragments_give_each_message_once() {
        let messages = [message(2 * FRAGMENT_BYTES), message(100_000)];
        let mut fragments = [numbered(&messages[0], 5, 5), numbered(&messages[1], 9, 5)].concat();
        fragments.extend_from_within(..);
        for seed in 0..20 {
            fastrand::Rng::with_seed(seed).shuffle(&mut fragments);
            let mut reassembler = Reassembler::new(200_000);
            let mut joined: Vec<_> =
                fragments.iter().filter_map(|part| reassembler.push(part).unwrap()).collect();
            joined.sort_by_key(|message| message.len());
            assert_eq!(joined, messages);
            assert_eq!(reassembler.bytes, 0);
        }
    }

    #[test]
    fn finished_messages_are_forgotten_and_unfinished_ones_are_bounded() {
        let mut reassembler = Reassembler::new(5_000);
        for number in 0..1_000 {
            assert!(reassembler.push(&numbered(&[1], number, number)[0]).unwrap().is_some());
        }
        assert_eq!(reassembler.push(&numbered(&[1], 3, 3)[0]), Ok(None));
        let tail = |number| numbered(&message(FRAGMENT_BYTES + 1), number, 1_000).remove(1);
        assert!((1_000..1_030).any(|number| reassembler.push(&tail(number)).is_err()));
    }
}
