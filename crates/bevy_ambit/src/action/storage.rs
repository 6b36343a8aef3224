//! Where an action's reads come from.

use ambit_core::{Key, Write, codec};
use bevy::prelude::*;

use crate::{
    Motion, NetIds,
    disabling::is_disabled,
    motion::unseen_move,
    registry::{EXISTS, Registry},
};

/// Encoded values by key. An entity exists if its `EXISTS` key has a value.
pub(crate) trait Storage {
    fn get(&self, key: Key) -> Option<Vec<u8>>;

    /// What each of `keys` has, in the same order.
    fn values(&self, keys: &[Key]) -> Vec<Write> {
        keys.iter().map(|&key| Write { key, value: self.get(key) }).collect()
    }

    /// Whether [`get`](Self::get) has given an older value or none, since the true one cannot be encoded.
    fn is_unencodable(&self, _: Key) -> bool {
        false
    }

    /// Equal for two evaluators just when they have the same values for `keys`.
    fn fingerprint(&self, keys: &[Key]) -> u64 {
        keys.iter().fold(0, |digest, key| {
            let value = self.get(*key).map_or(0, |bytes| codec::fingerprint(&bytes));
            codec::fingerprint([digest, value].map(u64::to_le_bytes).as_flattened())
        })
    }
}

/// The masters on a server, and on a client the replicas with their predictions.
impl Storage for World {
    fn get(&self, (id, kind): Key) -> Option<Vec<u8>> {
        let entity =
            self.resource::<NetIds>().find(id).filter(|entity| !is_disabled(self, *entity))?;
        let registry = self.resource::<Registry>();
        if kind == EXISTS {
            return Some(Vec::new());
        }
        let moved = (registry.kind_of::<Motion>() == Some(kind))
            .then(|| unseen_move(self, entity))
            .flatten();
        moved
            .map(|motion| motion.0.encode())
            .or_else(|| registry.component(kind).capture_bytes(self, entity))
    }

    fn is_unencodable(&self, (id, kind): Key) -> bool {
        let component = self.resource::<Registry>().component(kind);
        self.resource::<NetIds>().find(id).is_some_and(|it| component.is_unencodable(self, it))
    }
}

/// Other servers' values, in front of the world's.
pub(super) struct Overlay<'a> {
    /// Sorted by key.
    pub values: &'a [Write],
    pub rest: &'a World,
}

impl Storage for Overlay<'_> {
    fn get(&self, key: Key) -> Option<Vec<u8>> {
        match self.values.binary_search_by_key(&key, |write| write.key) {
            Ok(place) => self.values[place].value.clone(),
            Err(_) => Storage::get(self.rest, key),
        }
    }

    fn is_unencodable(&self, key: Key) -> bool {
        self.values.binary_search_by_key(&key, |write| write.key).is_err()
            && self.rest.is_unencodable(key)
    }
}
