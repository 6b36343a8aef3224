//! The packets of renet's that the reliable channel uses. Every release has this format, so any two can exchange a
//! hello and a refusal.
//!
//! ```text
//! reliable   = 0 sequence 0 count (number length bytes)*
//! unreliable = 1 sequence 1 count (length bytes)*
//! ack        = 4 sequence last (last - first) more (gap (last - first))*
//! ```

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::{Malformed, Reader};

/// The first byte of each sort. For messages it is also the number of their channel.
const RELIABLE: u8 = 0;
const UNRELIABLE: u8 = 1;
const ACK: u8 = 4;
/// A packet of several messages is at most this long, and so fits a bundle.
const FULL_BYTES: usize = 1_197;
/// The most that a message's number and its length take.
const MESSAGE_HEADER_BYTES: usize = 10;

/// The sorts of renet packet that Ambit uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenetPacket {
    /// Messages that the sender repeats until they are acknowledged.
    Reliable,
    /// Messages that need no acknowledgement.
    Unreliable,
    /// Which packets have arrived.
    Ack,
}

/// A packet whose sort and sequence number have been read.
pub struct Packet<'a> {
    /// What it holds.
    pub sort: RenetPacket,
    /// Its own number.
    pub sequence: u64,
    rest: Reader<'a>,
}

impl<'a> Packet<'a> {
    /// Refuses renet's slices, since Ambit has [fragments](super::fragment) of its own.
    pub fn open(packet: &'a [u8]) -> Result<Self, Malformed> {
        let mut rest = Reader::new(packet);
        let first = rest.take(1)?[0];
        let sort = match first {
            RELIABLE => RenetPacket::Reliable,
            UNRELIABLE => RenetPacket::Unreliable,
            ACK => RenetPacket::Ack,
            _ => return Err(Malformed("a packet is sliced or of no known type")),
        };
        let sequence = read_varint(&mut rest)?;
        if sort != RenetPacket::Ack && rest.take(1)? != [first] {
            return Err(Malformed("a packet is on no known channel"));
        }
        Ok(Self { sort, sequence, rest })
    }

    /// Shows each message to `visit`, with its number if it is reliable. An acknowledgement has none.
    pub fn for_each_message(
        self,
        mut visit: impl FnMut(u64, &'a [u8]) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let Self { sort, mut rest, .. } = self;
        if sort == RenetPacket::Ack {
            return Ok(());
        }
        let count = rest.take(2)?;
        for _ in 0..u16::from_be_bytes([count[0], count[1]]) {
            let number = if sort == RenetPacket::Reliable { read_varint(&mut rest)? } else { 0 };
            match read_varint(&mut rest)?.try_into().unwrap_or(usize::MAX) {
                0 => return Err(Malformed("a message is empty")),
                length => visit(number, rest.take(length)?)?,
            }
        }
        Ok(())
    }

    /// The sequence numbers that an acknowledgement names, highest first.
    pub(crate) fn acknowledged(self) -> Result<SmallVec<[RangeInclusive<u64>; 4]>, Malformed> {
        let mut rest = self.rest;
        let below = |number: u64, rest: &mut Reader, more| {
            number.checked_sub(read_varint(rest)? + more).ok_or(Malformed("a range is below zero"))
        };
        let last = read_varint(&mut rest)?;
        let mut first = below(last, &mut rest, 0)?;
        let mut ranges = SmallVec::from_iter([first..=last]);
        for _ in 0..read_varint(&mut rest)? {
            let last = below(first, &mut rest, 2)?;
            first = below(last, &mut rest, 0)?;
            ranges.push(first..=last);
        }
        Ok(ranges)
    }
}

/// Builds one packet, on the stack if it is small.
pub(crate) struct PacketWriter {
    bytes: SmallVec<[u8; 128]>,
    /// Where a packet of messages has their count.
    count_at: usize,
    count: u16,
}

impl PacketWriter {
    /// An empty packet of reliable messages. Its sequence number must not be zero.
    #[inline]
    pub fn reliable(sequence: u64) -> Self {
        let mut writer = Self::new(RELIABLE, sequence);
        for byte in [RELIABLE, 0, 0] {
            writer.bytes.push(byte);
        }
        writer.count_at = writer.bytes.len() - 2;
        writer
    }

    /// An acknowledgement of at least one range. They go highest first, with gaps between them.
    pub fn ack(ranges: impl ExactSizeIterator<Item = RangeInclusive<u64>>) -> Self {
        // Nothing depends on its arrival, so it needs no number of its own.
        let mut writer = Self::new(ACK, 0);
        let (more, mut above) = (ranges.len() as u64 - 1, None);
        for (first, last) in ranges.map(RangeInclusive::into_inner) {
            writer.put_varint(above.map_or(last, |above| above - last - 2));
            writer.put_varint(last - first);
            if above.replace(first).is_none() {
                writer.put_varint(more);
            }
        }
        writer
    }

    #[inline]
    fn new(sort: u8, sequence: u64) -> Self {
        let mut writer = Self { bytes: SmallVec::new(), count_at: 0, count: 0 };
        writer.bytes.push(sort);
        writer.put_varint(sequence);
        writer
    }

    /// Whether it has room for a message. An empty packet has room for any.
    pub fn fits(&self, message: &[u8]) -> bool {
        self.count == 0 || self.bytes.len() + MESSAGE_HEADER_BYTES + message.len() <= FULL_BYTES
    }

    pub fn add(&mut self, number: u64, message: &[u8]) {
        self.put_varint(number);
        self.put_varint(message.len() as u64);
        self.bytes.extend_from_slice(message);
        self.count += 1;
        self.bytes[self.count_at..][..2].copy_from_slice(&self.count.to_be_bytes());
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// QUIC's form, in which the top two bits give the length. The value must be below 2^62.
    #[inline]
    fn put_varint(&mut self, value: u64) {
        let class = [6, 14, 30].into_iter().filter(|bits| value >> bits != 0).count();
        let length = 1 << class;
        let marked = value | (class as u64) << (8 * length - 2);
        // For so few bytes, this is faster than a copy.
        for nth in (0..length).rev() {
            self.bytes.push((marked >> (8 * nth)) as u8);
        }
    }
}

fn read_varint(reader: &mut Reader) -> Result<u64, Malformed> {
    let first = reader.take(1)?[0];
    let rest = reader.take((1 << (first >> 6)) - 1)?;
    Ok(rest.iter().fold(u64::from(first & 0x3f), |value, &byte| value << 8 | u64::from(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acknowledgement_has_renets_bytes() {
        let ranges = [38..=40, 30..=31, 20..=20];
        let writer = PacketWriter::ack(ranges.clone().into_iter());
        assert_eq!(writer.bytes(), [ACK, 0, 40, 2, 2, 5, 1, 8, 0]);
        assert_eq!(Packet::open(writer.bytes()).unwrap().acknowledged().unwrap()[..], ranges);
        assert!(Packet::open(&[ACK, 0, 3, 4, 0]).unwrap().acknowledged().is_err());
    }

    #[test]
    fn numbers_of_every_width_are_read_back() {
        for number in [63, 64, (1 << 14) - 1, 1 << 14, (1 << 30) - 1, 1 << 30, (1 << 62) - 1] {
            let mut writer = PacketWriter::reliable(number);
            writer.add(number, b"text");
            let (packet, mut read) = (Packet::open(writer.bytes()).unwrap(), Vec::new());
            assert_eq!((packet.sort, packet.sequence), (RenetPacket::Reliable, number));
            let keep = |number, message| {
                read.push((number, message));
                Ok(())
            };
            packet.for_each_message(keep).unwrap();
            assert_eq!(read, [(number, &b"text"[..])]);
        }
    }
}
