//! Keeps from renetcode2 the datagrams that it mishandles.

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
