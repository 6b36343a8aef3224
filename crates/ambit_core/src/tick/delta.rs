//! Writes bytes as their difference from others of the same length.
//!
//! Each block of 64 bytes has a mask of its groups of eight that differ. Each such group has a mask of its
//! bytes that differ, and then those bytes.

use crate::wire::{Malformed, Reader};

const GROUP: usize = 8;
const BLOCK: usize = 64;

pub(super) fn put(out: &mut Vec<u8>, old: &[u8], new: &[u8]) {
    for (old, new) in old.chunks(BLOCK).zip(new.chunks(BLOCK)) {
        let block_mask = out.len();
        out.push(0);
        for (group, (old, new)) in old.chunks(GROUP).zip(new.chunks(GROUP)).enumerate() {
            if old == new {
                continue;
            }
            out[block_mask] |= 1 << group;
            let group_mask = out.len();
            out.push(0);
            for (place, (old, new)) in old.iter().zip(new).enumerate() {
                if old != new {
                    out[group_mask] |= 1 << place;
                    out.push(*new);
                }
            }
        }
    }
}

/// Turns the old bytes into the new ones.
pub(super) fn apply(reader: &mut Reader, bytes: &mut [u8]) -> Result<(), Malformed> {
    for block in bytes.chunks_mut(BLOCK) {
        let block_mask = reader.take(1)?[0];
        for (nth, group) in block.chunks_mut(GROUP).enumerate() {
            if block_mask & 1 << nth == 0 {
                continue;
            }
            let group_mask = reader.take(1)?[0];
            for (place, byte) in group.iter_mut().enumerate() {
                if group_mask & 1 << place != 0 {
                    *byte = reader.take(1)?[0];
                }
            }
        }
    }
    Ok(())
}
