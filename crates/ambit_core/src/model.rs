//! The names of entities, components and versions, which every other module uses.

use bevy_reflect::{Reflect, ReflectDeserialize, ReflectSerialize};
use serde::{Deserialize, Serialize};

/// A map with a hasher that is fast on small keys, and is seeded at random.
pub(crate) type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// A time in nanoseconds, which last for centuries. Arithmetic on a `Duration` is several times slower.
#[inline]
pub(crate) fn nanos(time: std::time::Duration) -> u64 {
    time.as_nanos().min(i64::MAX as u128) as u64
}

/// The most that all the components of one entity may take up, encoded.
pub const MAX_ENTITY_BYTES: usize = 1 << 20;

/// Names one entity in the whole world. Never reused.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Reflect,
)]
#[reflect(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
// An inspector looks a type up by its short name, which must be left to the component.
#[type_path = "ambit_core"]
#[type_name = "RawNetId"]
pub struct NetId(pub u64);

impl NetId {
    /// Stands in a reference for an entity that is gone, hidden or not replicated.
    pub const NONE: Self = Self(0);

    /// All the keys of this entity, for looking them up in a sorted map.
    pub fn keys(self) -> std::ops::RangeInclusive<Key> {
        (self, Kind(0))..=(self, Kind(u16::MAX))
    }
}

/// A place in the server's order: of two values, the one with the larger version is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(pub u64);

/// A component type, by its place in the list that both sides agreed on when they connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Kind(pub u16);

impl Kind {
    /// Stands for the entity itself: an action spawns by writing it, and despawns by removing it.
    pub const EXISTS: Self = Self(6);
}

/// Names a viewer on one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ViewerId(pub u64);

/// One component of one entity.
pub type Key = (NetId, Kind);

/// An encoded value for a key, or its removal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// What is written.
    pub key: Key,
    /// `None` removes the component.
    pub value: Option<Vec<u8>>,
}

impl Write {
    /// Whether it spawns its entity.
    pub fn is_spawn(&self) -> bool {
        self.key.1 == Kind::EXISTS && self.value.is_some()
    }

    /// Whether it despawns its entity.
    pub fn is_despawn(&self) -> bool {
        self.key.1 == Kind::EXISTS && self.value.is_none()
    }

    /// Roughly what it takes in memory, which is more than on the wire.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.value.as_ref().map_or(0, Vec::len)
    }
}
