//! Splits a datagram that is too large for its transport, and joins the parts again.
//!
//! ```text
//! part = 0xff number (index << 4 | count) bytes
//! ```

use renetcode2::NETCODE_MAX_PACKET_BYTES;

/// No netcode datagram starts with this, since its sequence number would have 15 bytes.
const TAG: u8 = 0xff;
const HEADER_BYTES: usize = 3;
/// With packets of this size, netcode's largest datagram has six parts.
pub(crate) const MIN_PACKET_BYTES: usize = 256;
/// The parts of this many datagrams may be mixed up on the way.
const SLOTS: usize = 8;

/// A part that cannot belong to any datagram.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct BadPart;

#[derive(Default)]
pub(crate) struct Splitter {
    next_number: u8,
}

impl Splitter {
    /// Gives `send` the datagram, whole or in parts. `limit` is at least [`MIN_PACKET_BYTES`].
    pub fn split(&mut self, datagram: &[u8], limit: usize, mut send: impl FnMut(&[u8])) {
        if datagram.len() <= limit {
            return send(datagram);
        }
        let chunks = datagram.chunks(limit - HEADER_BYTES);
        let count = chunks.len() as u8;
        for (index, chunk) in (0_u8..).zip(chunks) {
            send(&[&[TAG, self.next_number, index << 4 | count], chunk].concat());
        }
        self.next_number = self.next_number.wrapping_add(1);
    }
}

#[derive(Default)]
struct Partial {
    number: u8,
    /// A part that has not come is empty.
    parts: Vec<Vec<u8>>,
}

/// It holds at most [`SLOTS`] datagrams.
#[derive(Default)]
pub(crate) struct Joiner {
    /// By the datagram's number, so that a later datagram replaces one that has lost a part.
    slots: Vec<Partial>,
}

impl Joiner {
    /// Takes a packet, and gives `handle` the datagram that it is or completes.
    pub fn join(&mut self, packet: &[u8], handle: impl FnOnce(&[u8])) -> Result<(), BadPart> {
        let &[TAG, number, place, ref bytes @ ..] = packet else {
            handle(packet);
            return Ok(());
        };
        let (index, count) = (usize::from(place >> 4), usize::from(place & 0xf));
        if index >= count || bytes.is_empty() {
            return Err(BadPart);
        }
        self.slots.resize_with(SLOTS, Partial::default);
        let partial = &mut self.slots[usize::from(number) % SLOTS];
        if partial.number != number || partial.parts.len() != count {
            *partial = Partial { number, parts: vec![Vec::new(); count] };
        }
        partial.parts[index].clear();
        let held: usize = partial.parts.iter().map(Vec::len).sum();
        if held + bytes.len() > NETCODE_MAX_PACKET_BYTES {
            return Err(BadPart);
        }
        partial.parts[index] = bytes.to_vec();
        if partial.parts.iter().all(|part| !part.is_empty()) {
            handle(&std::mem::take(&mut partial.parts).concat());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(splitter: &mut Splitter, datagram: &[u8], limit: usize) -> Vec<Vec<u8>> {
        let mut parts = Vec::new();
        splitter.split(datagram, limit, |part| parts.push(part.to_vec()));
        parts
    }

    fn joined(joiner: &mut Joiner, parts: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let mut datagrams = Vec::new();
        for part in parts {
            joiner.join(part, |datagram| datagrams.push(datagram.to_vec())).unwrap();
        }
        datagrams
    }

    #[test]
    fn a_datagram_of_any_size_fits_any_limit_and_is_joined_in_any_order() {
        let (mut splitter, mut joiner) = (Splitter::default(), Joiner::default());
        for limit in [MIN_PACKET_BYTES, 1_024, 1_200] {
            for size in 1..=NETCODE_MAX_PACKET_BYTES {
                let datagram = Vec::from_iter((0..size).map(|at| (at % 251) as u8));
                let mut parts = parts(&mut splitter, &datagram, limit);
                assert!(parts.iter().all(|part| part.len() <= limit));
                assert_eq!(parts.len() == 1, size <= limit);
                parts.reverse();
                assert_eq!(joined(&mut joiner, &parts), [datagram]);
            }
        }
    }

    #[test]
    fn a_lost_part_costs_only_its_own_datagram_even_when_the_numbers_wrap() {
        let (mut splitter, mut joiner) = (Splitter::default(), Joiner::default());
        assert!(joined(&mut joiner, &parts(&mut splitter, &[1; 1_200], 1_024)[1..]).is_empty());
        for _ in 0..600 {
            let parts = parts(&mut splitter, &[2; 1_200], 1_024);
            assert_eq!(joined(&mut joiner, &parts), [[2; 1_200]]);
        }
    }

    #[test]
    fn parts_that_fit_no_datagram_are_refused() {
        let mut joiner = Joiner::default();
        let mut join = |place, size| {
            joiner.join(&[&[TAG, 0, place][..], &vec![1; size]].concat(), |_| panic!("it is whole"))
        };
        assert_eq!(join(0x22, 10), Err(BadPart));
        assert_eq!(join(0x02, 0), Err(BadPart));
        assert_eq!(join(0x02, 1_000), Ok(()));
        assert_eq!(join(0x12, 1_000), Err(BadPart));
    }
}
