//! The difference between two byte strings, as literal bytes and copies from the older one.
//!
//! General compressors that take a dictionary spend tens of bytes where one field has changed in place. That is the
//! usual change here, so a copy that goes on where the last one stopped costs only its length.

use std::hash::BuildHasher;

use crate::wire::{MAX_ENTITY_BYTES, Malformed, Reader, put_signed, put_varint};

/// The least length of a copy that keeps its place, and of one from elsewhere.
const LEAST_IN_PLACE: usize = 3;
const LEAST_MOVED: usize = 12;
/// A varint that grows or shrinks moves what follows it by at most this much.
const NEAR: usize = 8;
/// The older string is indexed in blocks of this size.
const BLOCK: usize = 16;
/// In the head of an instruction, below the number of literal bytes.
const MOVES: u64 = 1;

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let (blocks_a, blocks_b) = (a.as_chunks::<BLOCK>().0, b.as_chunks::<BLOCK>().0);
    let whole = BLOCK * blocks_a.iter().zip(blocks_b).take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

/// Finds where a block may be, by its hash.
struct BlockIndex(Vec<u32>);

impl BlockIndex {
    fn new(bytes: &[u8]) -> Self {
        let mut index = Self(vec![0; (2 * bytes.len() / BLOCK).next_power_of_two()]);
        for (nth, block) in bytes.as_chunks().0.iter().enumerate().rev() {
            let bucket = index.bucket(block);
            index.0[bucket] = (nth * BLOCK) as u32;
        }
        index
    }

    fn bucket(&self, block: &[u8; BLOCK]) -> usize {
        foldhash::fast::FixedState::default().hash_one(block) as usize & (self.0.len() - 1)
    }

    fn candidate(&self, bytes: &[u8]) -> Option<usize> {
        Some(self.0[self.bucket(bytes.first_chunk()?)] as usize)
    }
}

/// What turns `old` into `new`, unless that would save little.
pub(super) fn diff(old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let (mut out, mut index) = (Vec::new(), None);
    // Where the last copy ended in each string, and where the last long one ended in `new`.
    let (mut old_end, mut new_end, mut last_long) = (0, 0, 0);
    let mut at = 0;
    while at < new.len() {
        let (in_place, unmatched) = (old_end + at - new_end, at - last_long);
        let length_from = |from: usize| common_prefix(old.get(from..).unwrap_or(&[]), &new[at..]);
        let (mut from, mut length) = (in_place, length_from(in_place));
        if length < BLOCK {
            let near = in_place.saturating_sub(NEAR)..=in_place + NEAR;
            // Most changes are over before the index is needed.
            let index =
                (unmatched > NEAR).then(|| &*index.get_or_insert_with(|| BlockIndex::new(old)));
            for other in near.chain(index.and_then(|index| index.candidate(&new[at..]))) {
                let other_length = length_from(other);
                if other_length > length && other_length >= LEAST_MOVED {
                    (from, length) = (other, other_length);
                }
            }
        }
        if length < LEAST_IN_PLACE {
            // The step grows, so that unrelated strings are quick. It is odd, so that it meets the start of a block.
            at += 1 + 2 * (unmatched / 512);
            continue;
        }
        while at > new_end && from > 0 && old[from - 1] == new[at - 1] {
            (at, from, length) = (at - 1, from - 1, length + 1);
        }
        put_instruction(&mut out, &new[new_end..at], from as i64 - (old_end + at - new_end) as i64);
        put_varint(&mut out, length as u64);
        at += length;
        (old_end, new_end) = (from + length, at);
        if length >= BLOCK {
            last_long = at;
        }
    }
    if out.len() + new.len() - new_end > new.len() / 4 * 3 {
        return None;
    }
    if new_end < new.len() {
        put_instruction(&mut out, &new[new_end..], 0);
    }
    Some(out)
}

fn put_instruction(out: &mut Vec<u8>, literal: &[u8], shift: i64) {
    put_varint(out, (literal.len() as u64) << 1 | (MOVES * u64::from(shift != 0)));
    out.extend_from_slice(literal);
    if shift != 0 {
        put_signed(out, shift);
    }
}

/// The string that [`diff`] was given as the new one.
pub(super) fn patch(old: &[u8], delta: &[u8]) -> Result<Vec<u8>, Malformed> {
    const OUTSIDE: Malformed = Malformed("a delta copies from outside its baseline");
    let (mut reader, mut new, mut from) =
        (Reader::new(delta), Vec::with_capacity(old.len()), 0_usize);
    while !reader.is_empty() {
        let head = reader.varint()?;
        let literal = reader.take(usize::try_from(head >> 1).unwrap_or(usize::MAX))?;
        new.extend_from_slice(literal);
        if !reader.is_empty() {
            let shift = if head & MOVES != 0 { reader.signed()? } else { 0 };
            let shift = isize::try_from(shift).map_err(|_| OUTSIDE)?;
            from = (from + literal.len()).checked_add_signed(shift).ok_or(OUTSIDE)?;
            let length: usize = reader.narrow()?;
            new.extend_from_slice(
                old.get(from..).and_then(|rest| rest.get(..length)).ok_or(OUTSIDE)?,
            );
            from += length;
        }
        if new.len() > MAX_ENTITY_BYTES {
            return Err(Malformed("a delta makes a value of over 1 MiB"));
        }
    }
    Ok(new)
}
