//! Puts all that goes to a peer in one frame into as few datagrams as will hold it.
//!
//! renet gives each channel, and its acknowledgements, a datagram of their own, and files every
//! packet for three seconds. Unreliable messages need none of that, so they travel beside its
//! packets and not inside them.

use super::{Malformed, Reader, packet_buffer::PacketBuffer, put_varint};

/// No renet packet starts with this.
const TAG: u8 = 0x80;
/// A bundle grows past this only by holding a single part, which is at most 1,230 bytes.
const FULL_BYTES: usize = 1_200;

/// One thing in a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    /// A [packet of the reliable channel](super::renet), which has not been checked.
    Renet(&'a [u8]),
    /// An unreliable message.
    Message(&'a [u8]),
}

/// The parts of a datagram, up to the first that is malformed. One that is no bundle is a renet packet.
pub fn parts(datagram: &[u8]) -> impl Iterator<Item = Result<Part<'_>, Malformed>> {
    let bundled = datagram.strip_prefix(&[TAG]);
    let mut reader = Reader::new(bundled.unwrap_or_default());
    let next = move || {
        (!reader.is_empty()).then(|| {
            let part = read_part(&mut reader);
            if part.is_err() {
                reader = Reader::new(&[]);
            }
            part
        })
    };
    bundled
        .is_none()
        .then_some(Ok(Part::Renet(datagram)))
        .into_iter()
        .chain(std::iter::from_fn(next))
}

fn read_part<'a>(reader: &mut Reader<'a>) -> Result<Part<'a>, Malformed> {
    let head: usize = reader.narrow()?;
    match reader.take(head >> 1)? {
        [] => Err(Malformed("a message is empty")),
        bytes => Ok(if head & 1 == 1 { Part::Renet(bytes) } else { Part::Message(bytes) }),
    }
}

/// Adds one peer's datagrams to a packet buffer.
pub struct Bundler<'a> {
    datagrams: &'a mut PacketBuffer<u64>,
    peer: u64,
    is_open: bool,
}

impl<'a> Bundler<'a> {
    /// A bundler whose datagrams are labelled with `peer`.
    pub fn new(datagrams: &'a mut PacketBuffer<u64>, peer: u64) -> Self {
        Self { datagrams, peer, is_open: false }
    }

    /// Adds a part, which must not be empty.
    pub fn add(&mut self, part: Part) {
        let (Part::Renet(bytes) | Part::Message(bytes)) = part;
        if !std::mem::replace(&mut self.is_open, true)
            || self.datagrams.last_len() + 2 + bytes.len() > FULL_BYTES
        {
            self.datagrams.push(self.peer, &[TAG]);
        }
        let out = self.datagrams.last_mut();
        put_varint(out, (bytes.len() as u64) << 1 | u64::from(matches!(part, Part::Renet(_))));
        out.extend_from_slice(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_come_back_in_order_from_as_few_datagrams_as_hold_them() {
        let (small, large) = ([7; 30], [8; 1_190]);
        let sent = [
            Part::Renet(&small),
            Part::Message(&small),
            Part::Message(&large),
            Part::Renet(&small),
        ];
        let mut datagrams = PacketBuffer::default();
        let mut bundler = Bundler::new(&mut datagrams, 1);
        for part in sent {
            bundler.add(part);
        }
        assert_eq!(Vec::from_iter(datagrams.iter().map(|(_, bytes)| bytes.len())), [63, 1_193, 32]);
        assert!(datagrams.iter().flat_map(|(_, bytes)| parts(bytes)).eq(sent.map(Ok)));
        assert_eq!(Vec::from_iter(parts(&[TAG, 9, 1]).map(|part| part.is_ok())), [false]);
    }
}
