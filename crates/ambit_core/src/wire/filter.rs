//! Checks that keep from renetcode2 and renet the packets that they mishandle.

use super::{Malformed, Reader};

const MAC_BYTES: usize = 16;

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
    Reliable,
    /// Messages that need no acknowledgement from renet.
    Unreliable,
    /// renet's own acknowledgements.
    Ack,
}

/// Says what a renet packet holds. Refuses slices, whose indices renet does not check, and empty
/// reliable messages, which escape its memory cap.
pub fn classify(packet: &[u8]) -> Result<RenetPacket, Malformed> {
    let mut reader = Reader::new(packet);
    match reader.take(1)?[0] {
        0 => {
            let _sequence = quic_varint(&mut reader)?;
            let header = reader.take(3)?;
            for _ in 0..u16::from_be_bytes([header[1], header[2]]) {
                let _message_id = quic_varint(&mut reader)?;
                let length = quic_varint(&mut reader)?.try_into().unwrap_or(usize::MAX);
                if reader.take(length)?.is_empty() {
                    return Err(Malformed("a reliable message is empty"));
                }
            }
            Ok(RenetPacket::Reliable)
        }
        1 => Ok(RenetPacket::Unreliable),
        4 => Ok(RenetPacket::Ack),
        _ => Err(Malformed("a packet is sliced or of no known type")),
    }
}

fn quic_varint(reader: &mut Reader) -> Result<u64, Malformed> {
    let first = reader.take(1)?[0];
    let rest = reader.take((1 << (first >> 6)) - 1)?;
    Ok(rest.iter().fold(u64::from(first & 0x3f), |value, &byte| value << 8 | u64::from(byte)))
}
