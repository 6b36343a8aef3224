//! Delta coding on a stream that loses nothing and keeps its order, such as that between two servers.

use std::sync::Arc;

use super::{Decoder, Delivery, Encoder, LEAST_BYTES, Limits};
use crate::{Key, snapshot::Value, wire::Malformed};

/// The sending end.
pub struct OrderedEncoder(Encoder);

impl Default for OrderedEncoder {
    fn default() -> Self {
        Self(Encoder::new(Limits::COMMITS))
    }
}

impl OrderedEncoder {
    /// Replaces a large value with its coded form, which must then be sent. Returns whether it has.
    pub fn encode(&mut self, (id, kind): Key, bytes: &mut Vec<u8>) -> bool {
        if bytes.len() < LEAST_BYTES {
            return false;
        }
        let value = Arc::new(Value { bytes: bytes.clone().into(), ..Value::default() });
        let coded = self.0.encode((id.0, kind), &value);
        self.0.finish(Delivery::Ordered);
        coded.map(|coded| *bytes = coded).is_some()
    }
}

/// The receiving end.
pub struct OrderedDecoder(Decoder);

impl Default for OrderedDecoder {
    fn default() -> Self {
        Self(Decoder::new(Limits::COMMITS))
    }
}

impl OrderedDecoder {
    /// Replaces the next coded form with its value.
    pub fn decode(&mut self, (id, kind): Key, bytes: &mut Vec<u8>) -> Result<(), Malformed> {
        *bytes = self
            .0
            .decode((id.0, kind), bytes)?
            .ok_or(Malformed("a delta's baseline is unknown"))?;
        Ok(())
    }
}
