//! Serde values to bytes and back. The only module that names bincode, so that it can be replaced.

mod guard;
mod inspect;
mod schema;
mod shape;
#[cfg(test)]
mod shape_tests;
mod trace;

use bincode::config::{self, Config};
use serde::{Serialize, de::DeserializeOwned};

use self::{
    guard::{Guarded, Limits},
    trace::Numbering,
};
pub use self::{
    inspect::{holds, is_finite},
    schema::Schema,
    shape::{Node, Shape, Tolerance, Variant},
    trace::Skipped,
};

/// Caps what a forged length can make a decoder allocate. bincode charges each integer its size in
/// memory, up to 16 times its size on the wire, so this is 16 times the largest entity.
const DECODE_LIMIT: usize = 16 * crate::model::MAX_ENTITY_BYTES;

/// A value could not be encoded or decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CodecError(pub String);

fn settings() -> impl Config {
    config::standard().with_limit::<DECODE_LIMIT>()
}

fn large_settings() -> impl Config {
    config::standard().with_limit::<{ 1 << 30 }>()
}

/// Encodes `value`. For a game's own types, use a [`Schema`].
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, CodecError> {
    encode_after(Vec::new(), value)
}

/// Encodes a value onto the end of `bytes`, which may have room for it already.
pub fn encode_after<T: Serialize + ?Sized>(
    mut bytes: Vec<u8>,
    value: &T,
) -> Result<Vec<u8>, CodecError> {
    bincode::serde::encode_into_std_write(value, &mut bytes, settings())
        .map_err(|error| CodecError(error.to_string()))?;
    Ok(bytes)
}

/// Decodes a value that takes up all of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    decode_with(bytes, settings(), Limits::for_peer(bytes.len()), &[])
}

/// Like [`decode`], for what another server has sent, which may hold any number of entities.
pub fn decode_large<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    decode_with(bytes, large_settings(), Limits::for_peer(bytes.len()), &[])
}

fn decode_with<T: DeserializeOwned>(
    bytes: &[u8],
    settings: impl Config,
    limits: Limits,
    numberings: &'static [Numbering],
) -> Result<T, CodecError> {
    guard::prepare(limits, numberings);
    match bincode::serde::decode_from_slice(bytes, settings) {
        Ok((Guarded(value), read)) if read == bytes.len() => Ok(value),
        Ok((_, read)) => Err(CodecError(format!("{} bytes left over", bytes.len() - read))),
        Err(error) => Err(CodecError(error.to_string())),
    }
}

/// FNV-1a, which is the same on every platform and compiler. It notices accidents, not forgery.
pub fn fingerprint(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trailing_bytes_are_an_error() {
        assert_eq!(decode::<u8>(&[7]), Ok(7));
        assert!(decode::<u8>(&[7, 0]).is_err());
    }

    #[test]
    fn endless_nesting_and_endless_empty_values_are_errors() {
        #[derive(Debug, serde::Deserialize)]
        #[expect(dead_code, reason = "only its decoding matters")]
        enum Tree {
            Leaf,
            Branch(Box<Tree>),
        }
        let nested = |depth| decode::<Tree>(&[vec![1; depth], vec![0]].concat());
        assert!(nested(guard::MAX_DEPTH - 1).is_ok());
        assert!(nested(100_000).unwrap_err().0.contains("nests over 128 deep"));

        assert_eq!(decode::<Vec<()>>(&[200]).unwrap().len(), 200);
        assert!(decode::<Vec<()>>(&encode(&u64::MAX).unwrap()).is_err());
    }

    #[test]
    fn a_forged_length_is_an_error_and_not_an_allocation() {
        let length = encode(&(1_u64 << 50)).unwrap();
        assert!(decode::<String>(&length).is_err());
        assert!(decode::<Vec<u64>>(&length).is_err());
    }
}
