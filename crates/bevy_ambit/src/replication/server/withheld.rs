//! What is on the masters, and must not reach a client or another server yet.

use ambit_core::Key;
use bevy::{platform::collections::HashMap, prelude::*};

use crate::shared::ids::NetId;

/// The keys whose changes are not published, each with the value that others may know.
#[derive(Resource, Default)]
pub(crate) struct Withheld(HashMap<Key, Option<Vec<u8>>>);

impl Withheld {
    #[cfg(feature = "durability")]
    pub fn insert(&mut self, key: Key, known: Option<Vec<u8>>) {
        self.0.insert(key, known);
    }

    #[cfg(feature = "durability")]
    pub fn remove(&mut self, key: Key) -> Option<Vec<u8>> {
        self.0.remove(&key).flatten()
    }

    pub fn contains(&self, key: Key) -> bool {
        !self.0.is_empty() && self.0.contains_key(&key)
    }

    /// If the key is withheld, the value that others may know.
    pub fn of(world: &World, entity: Entity, kind: ambit_core::Kind) -> Option<&Option<Vec<u8>>> {
        let all = Some(&world.resource::<Self>().0).filter(|all| !all.is_empty())?;
        all.get(&(world.get::<NetId>(entity)?.0, kind))
    }
}

/// An action has despawned this entity, and nobody may know yet. It is disabled, and stays in view.
#[derive(Component, Clone, Copy, Debug)]
#[cfg_attr(
    not(feature = "durability"),
    expect(dead_code, reason = "only a store holds a despawn back")
)]
#[component(clone_behavior = Ignore)]
pub struct PendingDespawn {
    /// Whether the action names it, and not an ancestor.
    pub is_top: bool,
}

/// An action has spawned this entity, and nobody may know yet. No zone holds it.
#[derive(Component)]
pub(crate) struct Unannounced;
