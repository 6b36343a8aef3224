//! What Ambit last put on a replica, to tell a game's write from Ambit's own.

use std::{any::Any, hash::BuildHasher};

use ambit_core::{Kind, Write};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    platform::hash::FixedHasher,
    prelude::*,
};

use super::{Policy, ReplicaWrites};
use crate::shared::{
    ids::{NetId, NetIds},
    registry::Registry,
};

/// On a client's replica: its replicated components, as far as writes to them are looked for.
#[derive(Component, Default)]
#[component(on_insert = index_replica)]
pub(crate) struct AppliedValues(Vec<AppliedValue>);

/// A clone of a replica gets an empty one, by which it is known not to be meant as a master.
impl Clone for AppliedValues {
    fn clone(&self) -> Self {
        Self::default()
    }
}

pub(crate) struct AppliedValue {
    kind: Kind,
    /// False for a removal.
    is_present: bool,
    /// Of the value as this app encodes it. The server's bytes would not do, since a map has another
    /// order there, and a codec may be lossy.
    digest: Option<u64>,
    /// The server's bytes, if writes are undone.
    bytes: Option<Vec<u8>>,
}

fn digest(encoded: Option<Vec<u8>>) -> Option<u64> {
    encoded.map(|bytes| FixedHasher.hash_one(bytes))
}

impl AppliedValues {
    fn get(&self, kind: Kind) -> Option<&AppliedValue> {
        self.0.iter().find(|value| value.kind == kind)
    }

    pub fn note(&mut self, applied: AppliedValue) {
        self.0.retain(|old| old.kind != applied.kind);
        if applied.is_present {
            self.0.push(applied);
        }
    }

    pub fn has(&self, kind: Kind) -> bool {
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

impl AppliedValue {
    /// What to remember of `write`, whose value has been `decoded`. `None` if writes to its type are not looked for.
    pub fn of(
        world: &World,
        write: &Write,
        decoded: Option<&(dyn Any + Send + Sync)>,
    ) -> Option<Self> {
        let kind = write.key.1;
        let policy = world.resource::<ReplicaWrites>().policy(kind)?;
        Some(Self {
            kind,
            is_present: decoded.is_some(),
            digest: digest(
                decoded.and_then(|decoded| {
                    world.resource::<Registry>().component(kind).plain(decoded)
                }),
            ),
            bytes: if policy == Policy::Undo { write.value.clone() } else { None },
        })
    }
}

fn index_replica(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    if let Some(&NetId(id)) = world.get(entity) {
        world.resource_mut::<NetIds>().add_replica(id, entity);
    }
}
