//! The installed values that an evaluating client has kept, so that a batch brings only those that have changed.

use ambit_core::{Key, Write, codec::fingerprint};
use bevy::{platform::collections::HashMap, prelude::*};

/// After this many bytes, both sides start afresh.
const MAX_BYTES: usize = 64 << 10;

/// A value that is wrongly taken for kept does no harm: the client's result then fails its fingerprint.
#[derive(Default)]
pub(crate) struct KeptValues {
    /// The connection whose client has them.
    connection: Option<Entity>,
    digests: HashMap<Key, u64>,
    /// What has been sent since the start, which is no less than what is kept.
    bytes: usize,
}

impl KeptValues {
    /// Takes the present values of what a batch reads, and leaves those that must be sent. Returns whether the client
    /// must first forget what it has kept.
    pub fn retain_changed(&mut self, connection: Entity, values: &mut Vec<Write>) -> bool {
        let starts_afresh = self.connection != Some(connection) || self.bytes > MAX_BYTES;
        if starts_afresh {
            *self = Self { connection: Some(connection), ..default() };
        }
        values.retain(|Write { key, value }| match value.as_deref().map(fingerprint) {
            Some(digest) => self.digests.insert(*key, digest) != Some(digest),
            None => self.digests.remove(key).is_some(),
        });
        self.bytes += values.iter().map(Write::size).sum::<usize>();
        starts_afresh
    }
}
