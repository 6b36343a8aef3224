//! Carries stored components from server to server, including those that no client is sent.

use std::sync::atomic::Ordering;

use bevy::prelude::*;
use bevy_ambit::{Grant, Motion, NetId, NetIds, WorldClock, sharding};
use serde::{Deserialize, Serialize};

use crate::{
    bad_values::{self, Unreadable},
    entities::{Persistent, insert, remove},
    error::StoreError,
    format::{GLOBAL, Payload, names},
    players, position,
    registry::{LoadContext, NO_ENTITY, StoredType, StoredTypes, restoring_order},
};

/// The stored components of one entity, or some of them, as part of a handoff payload or a replica.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename = "Baggage")]
pub struct StoredComponents {
    values: Vec<(String, Payload)>,
    is_whole: bool,
    is_persistent: bool,
}

/// The server itself moves an entity's owner, pivot, parent and motion.
fn is_carried(stored: &StoredType, is_whole: bool) -> bool {
    let name = &stored.name[..];
    if is_whole {
        !stored.is_resource && ![names::OWNER, names::PIVOT, names::PARENT].contains(&name)
    } else {
        names::VISIBILITY.contains(&name)
    }
}

impl StoredComponents {
    /// What a replica on another server needs: all that decides who sees it.
    pub fn for_replica(world: &World, entity: Entity) -> Self {
        Self::of(world, entity, false, &mut Vec::new())
    }

    /// What goes with a master or a client: every registered type, even if it is not [`Persistent`].
    /// A value that cannot be encoded is left as it is in the store, and adds to `errors`.
    pub fn for_handoff(world: &World, entity: Entity, errors: &mut Vec<StoreError>) -> Self {
        Self::of(world, entity, true, errors)
    }

    fn of(world: &World, entity: Entity, is_whole: bool, errors: &mut Vec<StoreError>) -> Self {
        let mut values = Vec::new();
        for stored in
            world.resource::<StoredTypes>().iter().filter(|stored| is_carried(stored, is_whole))
        {
            if stored.name == names::POSITION && world.get::<Motion>(entity).is_some() {
                continue;
            }
            // A grant goes with its client. Only one that waits for its player is carried here.
            if stored.name == names::GRANT && world.get::<Grant>(entity).is_some() {
                continue;
            }
            let captured = if stored.name == names::POSITION {
                position::capture_under_parent(world, entity)
            } else {
                (stored.capture)(world, entity)
            };
            let payload = captured.unwrap_or_else(|cause| {
                errors.push(bad_values::unwritable(stored, entity, cause));
                Some(Payload::only_in_store())
            });
            if let Some(payload) = payload {
                values.push((stored.name.clone(), payload));
            }
        }
        Self { values, is_whole, is_persistent: world.get::<Persistent>(entity).is_some() }
    }

    /// Gives the entity these values, and removes its other components of the carried types.
    pub fn unpack(mut self, world: &mut World, entity: Entity) {
        let referents = self
            .values
            .iter()
            .flat_map(|(_, payload)| &payload.references)
            .filter(|id| **id != GLOBAL);
        let entities = referents
            .map(|id| (*id, sharding::resolve_reference(world, NetId::from_bits(*id))))
            .collect();
        let context =
            LoadContext { time: world.resource::<WorldClock>().now(), entities, others: default() };
        let types = world.resource::<StoredTypes>().clone();
        let mut removals = Vec::new();
        let in_order = restoring_order(world).into_iter().map(|index| &types[index]);
        for stored in in_order.filter(|stored| is_carried(stored, self.is_whole)) {
            let found = self.values.extract_if(.., |(name, _)| *name == stored.name).next();
            let Some((name, payload)) = found else {
                clear(world, entity, stored);
                continue;
            };
            if payload.is_removal() {
                removals.push(stored);
            } else if payload.is_only_in_store() {
                bad_values::keep_in_quarantine(world, entity, &name, Payload::only_in_store());
            } else {
                match (stored.decode)(&payload) {
                    Ok(restore) => restore(world, entity, &context),
                    Err(cause) => {
                        Unreadable { name, payload: Some(payload), cause }
                            .quarantine(world, entity);
                    }
                }
            }
        }
        for stored in removals {
            (stored.remove)(world, entity);
        }
        match (self.is_persistent, world.get::<Persistent>(entity).is_some()) {
            (true, false) => insert(world, entity, Persistent),
            (false, true) => remove::<Persistent>(world, entity),
            _ => {}
        }
    }
}

/// Removes a type of which there is no value, unless that need not mean that the entity lacks it.
pub(super) fn clear(world: &mut World, entity: Entity, stored: &StoredType) {
    if ![names::CHILDREN, names::POSITION].contains(&&stored.name[..]) {
        (stored.remove)(world, entity);
    }
}

/// Lists what stored components refer to, for [`sharding::release_stand_ins`]. It also forgets the
/// former clients that nothing refers to.
pub fn needed_stand_ins(world: &mut World) -> Vec<NetId> {
    players::forget_unlisted(world);
    let types = world.resource::<StoredTypes>();
    let mut needed = Vec::new();
    for stored in types.iter().filter(|stored| stored.has_references.load(Ordering::Relaxed)) {
        let holders = world.resource::<NetIds>().entities().filter(|_| !stored.is_resource);
        for entity in holders.chain(stored.is_resource.then_some(NO_ENTITY)) {
            if let Ok(Some(payload)) = (stored.capture)(world, entity) {
                needed.extend(payload.references.into_iter().map(NetId::from_bits));
            }
        }
    }
    needed
}

/// Whether a type is registered for storing.
pub fn is_stored(world: &World, component: std::any::TypeId) -> bool {
    world.resource::<StoredTypes>().iter().any(|stored| stored.sources.contains(&component))
}
