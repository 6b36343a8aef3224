//! Checks that keep from renetcode2 and renet the packets that they mishandle.

use super::{Malformed, Reader};

const MAC_BYTES: usize = 16;
/// The first byte of one of renet's acknowledgements.
const ACK: u8 = 4;

/// Whether renetcode2 can be given this datagram. It panics on a sequence number of over eight
/// bytes, on one so large that its replay window overflows, and on a body shorter than the MAC.
pub fn is_safe_datagram(datagram: &[u8]) -> bool {
    let Some((prefix, rest)) = datagram.split_first() else { return false };
    let sequence_bytes = usize::from(prefix >> 4);
    sequence_bytes <= 8
        && rest.len() >= sequence_bytes + MAC_BYTES
        && (sequence_bytes < 8 || rest[7] != 0xff)
}

/// The sorts of renet packet that Ambit uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenetPacket {
    /// Messages that the sender repeats until renet acknowledges them.
    Reliable {
        /// The largest of their numbers, which count up from zero.
        last_message: u64,
    },
    /// Messages that need no acknowledgement from renet.
    Unreliable,
    /// renet's own acknowledgements.
    Ack,
}

/// Says what a renet packet holds. Refuses slices, whose indices renet does not check, and empty
/// messages, which escape its memory cap.
pub fn classify(packet: &[u8]) -> Result<RenetPacket, Malformed> {
    classify_with(packet, |_, _| {})
}

/// Like [`classify`], and shows each message to `visit`, with its number if it is reliable.
pub fn classify_with<'a>(
    packet: &'a [u8],
    mut visit: impl FnMut(u64, &'a [u8]),
) -> Result<RenetPacket, Malformed> {
    let mut reader = Reader::new(packet);
    let reliable = match reader.take(1)?[0] {
        0 => true,
        1 => false,
        ACK => return Ok(RenetPacket::Ack),
        _ => return Err(Malformed("a packet is sliced or of no known type")),
    };
    let _sequence = quic_varint(&mut reader)?;
    let header = reader.take(3)?;
    let mut last_message = 0;
    for _ in 0..u16::from_be_bytes([header[1], header[2]]) {
        let number = if reliable { quic_varint(&mut reader)? } else { 0 };
        last_message = last_message.max(number);
        let length = quic_varint(&mut reader)?.try_into().unwrap_or(usize::MAX);
        if length == 0 {
            return Err(Malformed("a message is empty"));
        }
        visit(number, reader.take(length)?);
    }
    Ok(if reliable { RenetPacket::Reliable { last_message } } else { RenetPacket::Unreliable })
}

/// A renet packet's own number, and if it is an acknowledgement, the largest that it acknowledges.
pub fn sequences(packet: &[u8]) -> Result<(u64, Option<u64>), Malformed> {
    let mut reader = Reader::new(packet);
    let is_ack = reader.take(1)?[0] == ACK;
    Ok((quic_varint(&mut reader)?, is_ack.then(|| quic_varint(&mut reader)).transpose()?))
}

/// An acknowledgement of renet's, less its ranges that end below `floor`. The latest always stays.
pub fn trim_ack(ack: &[u8], floor: u64) -> Result<Vec<u8>, Malformed> {
    /// The most that a count of one byte holds.
    const MOST: u64 = 63;
    let mut reader = Reader::new(ack);
    reader.take(1)?;
    let _sequence = quic_varint(&mut reader)?;
    let mut start = quic_varint(&mut reader)?.saturating_sub(quic_varint(&mut reader)?);
    let position = |reader: &Reader| ack.len() - reader.0.len();
    let head = position(&reader);
    let count = quic_varint(&mut reader)?;
    let (mut kept, mut ranges) = (0, position(&reader)..position(&reader));
    while kept < count.min(MOST) {
        let last = start.saturating_sub(quic_varint(&mut reader)? + 2);
        if last < floor {
            break;
        }
        start = last.saturating_sub(quic_varint(&mut reader)?);
        kept += 1;
        ranges.end = position(&reader);
    }
    Ok([&ack[..head], &[kept as u8], &ack[ranges]].concat())
}

fn quic_varint(reader: &mut Reader) -> Result<u64, Malformed> {
    let first = reader.take(1)?[0];
    let rest = reader.take((1 << (first >> 6)) - 1)?;
    Ok(rest.iter().fold(u64::from(first & 0x3f), |value, &byte| value << 8 | u64::from(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acknowledgement_keeps_the_ranges_that_reach_the_floor() {
        // Packet 9 acknowledges 38 to 40, 30 to 31, and 20.
        let ack = [ACK, 9, 40, 2, 2, 5, 1, 8, 0];
        assert_eq!(trim_ack(&ack, 20).unwrap(), ack);
        for floor in [21, 31] {
            assert_eq!(trim_ack(&ack, floor).unwrap(), [ACK, 9, 40, 2, 1, 5, 1]);
        }
        for floor in [32, u64::MAX] {
            assert_eq!(trim_ack(&ack, floor).unwrap(), [ACK, 9, 40, 2, 0]);
        }
    }
}
