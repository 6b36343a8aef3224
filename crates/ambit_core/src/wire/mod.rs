//! The bytes between a server and a viewer. `docs/protocol.md` describes them.
//!
//! Every counter is 64 bits wide and travels as a varint, so none wraps in practice.

pub mod ack;
pub mod actions;
mod batch;
pub mod bundle;
pub mod commit;
pub mod filter;
pub mod fragment;
pub mod manifest;
pub mod messages;
pub mod packet_buffer;
pub mod renet;
mod request;
pub mod state;
pub mod view;

pub use crate::model::MAX_ENTITY_BYTES;

/// The largest message that fits one packet. renet would slice a larger one, and lose it whole.
pub const MAX_MESSAGE_BYTES: usize = 1_190;
/// The most that a client's action, message or written component may take up, encoded.
pub const MAX_REQUEST_BYTES: usize = 16 << 10;

/// The most that the writes in a client's result for an action may take up.
pub const MAX_COMPLETION_BYTES: usize = 64 << 10;

/// A peer sent bytes that break the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

#[inline]
pub(crate) fn put_varint(out: &mut Vec<u8>, value: u64) {
    varint_bytes(value, |byte| out.push(byte));
}

#[inline]
fn varint_bytes(mut value: u64, mut put: impl FnMut(u8)) {
    while value >= 0x80 {
        put(value as u8 | 0x80);
        value >>= 7;
    }
    put(value as u8);
}

#[inline]
pub(crate) fn put_signed(out: &mut Vec<u8>, value: i64) {
    put_varint(out, zigzag(value));
}

/// One more than their length and then the bytes, or zero.
fn put_optional_bytes(out: &mut Vec<u8>, bytes: Option<&[u8]>) {
    put_varint(out, bytes.map_or(0, |bytes| bytes.len() as u64 + 1));
    out.extend_from_slice(bytes.unwrap_or_default());
}

/// Keeps a number small on either side of zero.
#[inline]
fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}

pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The reverse of [`put_optional_bytes`].
    fn optional_bytes(&mut self) -> Result<Option<&'a [u8]>, Malformed> {
        self.narrow::<usize>()?.checked_sub(1).map(|length| self.take(length)).transpose()
    }

    pub(crate) fn rest(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub(crate) fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed("a message ends early"))
    }

    #[inline]
    pub(crate) fn varint(&mut self) -> Result<u64, Malformed> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.take(1)?[0];
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Malformed("a number has over 64 bits"))
    }

    pub(crate) fn narrow<T: TryFrom<u64>>(&mut self) -> Result<T, Malformed> {
        self.varint()?.try_into().map_err(|_| Malformed("a number is out of range"))
    }

    pub(crate) fn signed(&mut self) -> Result<i64, Malformed> {
        self.varint().map(unzigzag)
    }
}

/// Makes a property test try the same cases in every run.
#[cfg(test)]
pub(crate) fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_survive_on_both_sides_of_every_width() {
        for bits in 0..64 {
            for value in [(1_u64 << bits) - 1, 1 << bits, u64::MAX] {
                let mut out = Vec::new();
                put_varint(&mut out, value);
                put_signed(&mut out, value as i64);
                let mut reader = Reader::new(&out);
                assert_eq!((reader.varint(), reader.signed()), (Ok(value), Ok(value as i64)));
                assert!(reader.is_empty());
            }
        }
    }
}
