//! Messages of any size over a reliable, ordered channel.
//!
//! renet can slice messages itself, but a forged slice panics it. Ambit cuts its own chunks and
//! drops every slice unread.

use super::{MAX_MESSAGE_BYTES, Malformed};

const LAST: u8 = 0;
const MORE: u8 = 1;

/// Cuts a message, which must not be empty, into chunks that each fit one packet.
pub fn chunks(message: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let pieces = message.chunks(MAX_MESSAGE_BYTES - 1);
    let count = pieces.len();
    (1..)
        .zip(pieces)
        .map(move |(n, piece)| [&[if n == count { LAST } else { MORE }], piece].concat())
}

/// Joins chunks back into messages.
pub struct Joiner {
    partial: Vec<u8>,
    limit: usize,
}

impl Joiner {
    /// A joiner for messages of at most `limit` bytes.
    pub fn new(limit: usize) -> Self {
        Self { partial: Vec::new(), limit }
    }

    /// Takes the next chunk, and returns the message that it completes.
    pub fn push(&mut self, chunk: &[u8]) -> Result<Option<Vec<u8>>, Malformed> {
        let (&mark, piece) = chunk.split_first().ok_or(Malformed("a chunk is empty"))?;
        if self.partial.len() + piece.len() > self.limit {
            return Err(Malformed("a message is over the size limit"));
        }
        self.partial.extend_from_slice(piece);
        Ok((mark == LAST).then(|| std::mem::take(&mut self.partial)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_come_back_whole_up_to_the_limit() {
        let mut joiner = Joiner::new(5_000);
        for length in [1, MAX_MESSAGE_BYTES - 1, MAX_MESSAGE_BYTES, 5_000] {
            let message: Vec<u8> = (0..length).map(|n| n as u8).collect();
            let joined: Vec<_> =
                chunks(&message).filter_map(|c| joiner.push(&c).unwrap()).collect();
            assert_eq!(joined, [message]);
        }
        assert!(chunks(&[0; 5_001]).any(|chunk| joiner.push(&chunk).is_err()));
    }
}
