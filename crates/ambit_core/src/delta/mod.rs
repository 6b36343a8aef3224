//! Delta coding of large values. `docs/protocol.md` describes the format.
//!
//! The large values that one side sends form a *stream*, in which each has a *position*: the sum of the lengths of
//! those before it. A value travels whole, or as its difference from a *baseline*, which is an earlier value in the
//! same `Slot` that the receiver is known to have. Both sides forget what is more than a window behind the newest
//! position, which bounds their memory without any message to agree on that.

mod decoder;
mod diff;
mod encoder;
mod ordered;

pub use self::ordered::{OrderedDecoder, OrderedEncoder};
pub(crate) use self::{
    decoder::Decoder,
    encoder::{Delivery, Encoder},
};
use crate::Kind;

/// A shorter value is not worth a baseline.
pub(crate) const LEAST_BYTES: usize = 128;

/// An alias or an entity's id, and a component. A slot's next value is likely to resemble its last, but need not.
pub(crate) type Slot = (u64, Kind);

/// How much of a stream is remembered.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The receiver keeps this many bytes of the stream. The sender uses half, which leaves the rest for late packets.
    window: u64,
    /// How many values older than a slot's baseline the receiver keeps, also for late packets.
    spare_values: usize,
    /// Whether values arrive in order. The receiver then knows their positions and their baselines without being told.
    is_ordered: bool,
}

impl Limits {
    pub const STATE_PACKETS: Self = Self { window: 16 << 20, spare_values: 4, is_ordered: false };
    pub const COMMITS: Self = Self { window: 4 << 20, spare_values: 0, is_ordered: true };
}

#[cfg(test)]
mod tests;
