//! What Ambit last put on a replica, to tell a game's write from Ambit's own.

use std::{any::Any, hash::BuildHasher};

use ambit_core::{Kind, Write};
use bevy::{platform::hash::FixedHasher, prelude::*};

use super::{Policy, ReplicaWrites};
use crate::registry::Registry;

/// On a client's replica: its replicated components, as far as writes to them are looked for.
#[derive(Component, Default)]
pub(crate) struct Shown(Vec<ShownValue>);

/// A clone of a replica gets an empty one, by which it is known not to be meant as a master.
impl Clone for Shown {
    fn clone(&self) -> Self {
        Self::default()
    }
}

struct ShownValue {
    kind: Kind,
    /// Of the value as this app encodes it. The server's bytes would not do, since a map has another
    /// order there, and a codec may be lossy.
    digest: Option<u64>,
    /// The server's bytes, if writes are undone.
    bytes: Option<Vec<u8>>,
}

fn digest(encoded: Option<Vec<u8>>) -> Option<u64> {
    encoded.map(|bytes| FixedHasher.hash_one(bytes))
}

impl Shown {
    fn get(&self, kind: Kind) -> Option<&ShownValue> {
        self.0.iter().find(|value| value.kind == kind)
    }

    pub(super) fn has(&self, kind: Kind) -> bool {
        self.get(kind).is_some()
    }

    /// Whether a component that now encodes to this is as Ambit left it.
    pub(super) fn matches(&self, kind: Kind, encoded: Option<Vec<u8>>) -> bool {
        self.get(kind).and_then(|value| value.digest) == digest(encoded)
    }

    pub(super) fn bytes(&self, kind: Kind) -> Option<Vec<u8>> {
        self.get(kind)?.bytes.clone()
    }
}

/// Notes that Ambit is about to make `write`, whose value has been `decoded`.
pub(crate) fn note_shown(
    world: &mut World,
    entity: Entity,
    write: &Write,
    decoded: Option<&(dyn Any + Send + Sync)>,
) {
    let kind = write.key.1;
    let Some(policy) = world.resource::<ReplicaWrites>().policy(kind) else { return };
    let value = decoded.map(|decoded| ShownValue {
        kind,
        digest: digest(world.resource::<Registry>().component(kind).plain(decoded)),
        bytes: if policy == Policy::Undo { write.value.clone() } else { None },
    });
    if let Some(mut shown) = world.get_mut::<Shown>(entity) {
        shown.0.retain(|old| old.kind != kind);
        shown.0.extend(value);
    }
}
