//! A viewer's acknowledgement, which is most of what a client sends.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::{Malformed, Reader, put_varint};

/// No other message from a client starts with this.
pub const TAG: u8 = 0xff;

/// What a viewer has received.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    /// The sequence numbers of recent state packets.
    pub packets: SmallVec<[RangeInclusive<u64>; 1]>,
    /// How many commits it has applied.
    pub commits: u64,
}

impl Ack {
    /// The wire form.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![TAG];
        put_varint(&mut out, self.commits);
        for range in &self.packets {
            put_varint(&mut out, *range.start());
            put_varint(&mut out, range.end().saturating_sub(*range.start()));
        }
        out
    }

    /// `None` if the message is not an acknowledgement.
    pub fn decode(message: &[u8]) -> Result<Option<Self>, Malformed> {
        let Some(rest) = message.strip_prefix(&[TAG]) else { return Ok(None) };
        let mut reader = Reader::new(rest);
        let mut ack = Self { commits: reader.varint()?, packets: SmallVec::new() };
        while !reader.is_empty() {
            let first = reader.varint()?;
            ack.packets.push(first..=first.saturating_add(reader.varint()?));
        }
        Ok(Some(ack))
    }
}
