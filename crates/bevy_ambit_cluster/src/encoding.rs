//! Encodes the cluster's own records and messages.

use ambit_core::codec;
use serde::{Serialize, de::DeserializeOwned};

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    codec::encode(value).expect("the cluster's types hold only what the codec supports")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    codec::decode(bytes).ok()
}
