//! Stored types as the way to carry, from server to server, what no client is sent.

use std::sync::atomic::Ordering;

use bevy::prelude::*;
use bevy_ambit::{Grant, Motion, NetId, NetIds, WorldClock, border};
use serde::{Deserialize, Serialize};

use crate::{
    Persistent, StoreError,
    built_in::{CHILDREN, OWNER, PARENT, PIVOT, SIGHT},
    changes::bad_values::{self, Unreadable},
    format::Payload,
    grants, players, position,
    recovery::Recovered,
    registry::{NO_ENTITY, StoredType, Types, insert, remove},
    requirements::restoring_order,
};

/// The stored components of one entity, or some of them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Baggage {
    values: Vec<(String, Payload)>,
    is_whole: bool,
    is_persistent: bool,
}

/// The server moves an entity's ties and its motion itself.
fn is_carried(stored: &StoredType, is_whole: bool) -> bool {
    let name = &stored.name[..];
    if is_whole {
        !stored.is_resource && ![OWNER, PIVOT, PARENT].contains(&name)
    } else {
        SIGHT.contains(&name)
    }
}

impl Baggage {
    /// What a replica on another server needs: all that decides who sees it.
    pub fn for_replica(world: &World, entity: Entity) -> Self {
        Self::of(world, entity, false, &mut Vec::new())
    }

    /// What goes with a master or a client: every registered type, even if it is not [`Persistent`].
    /// A value that cannot be encoded is left as it is in the store, and adds to `errors`.
    pub fn whole(world: &World, entity: Entity, errors: &mut Vec<StoreError>) -> Self {
        Self::of(world, entity, true, errors)
    }

    fn of(world: &World, entity: Entity, is_whole: bool, errors: &mut Vec<StoreError>) -> Self {
        let mut values = Vec::new();
        for stored in world.resource::<Types>().iter().filter(|it| is_carried(it, is_whole)) {
            if stored.name == position::NAME && world.get::<Motion>(entity).is_some() {
                continue;
            }
            // A grant goes with its client. Only one that waits for its player is carried here.
            if stored.name == grants::NAME && world.get::<Grant>(entity).is_some() {
                continue;
            }
            let captured = if stored.name == position::NAME {
                position::capture_under_parent(world, entity)
            } else {
                (stored.capture)(world, entity)
            };
            let payload = captured.unwrap_or_else(|cause| {
                errors.push(bad_values::unwritable(stored, entity, cause));
                Some(Payload::only_in_store())
            });
            values.extend(payload.map(|payload| (stored.name.clone(), payload)));
        }
        Self { values, is_whole, is_persistent: world.get::<Persistent>(entity).is_some() }
    }

    /// Makes it all that the entity has of those types.
    pub fn unpack(mut self, world: &mut World, entity: Entity) {
        let referents =
            self.values.iter().flat_map(|(_, payload)| &payload.references).filter(|id| **id != 0);
        let entities =
            referents.map(|id| (*id, border::resolve(world, NetId::from_bits(*id)))).collect();
        let recovered =
            Recovered { time: world.resource::<WorldClock>().now(), entities, others: default() };
        let (types, mut removals) = (world.resource::<Types>().clone(), Vec::new());
        let in_order = restoring_order(world).into_iter().map(|index| &types[index]);
        for stored in in_order.filter(|it| is_carried(it, self.is_whole)) {
            let payload = self.values.extract_if(.., |(name, _)| *name == stored.name).next();
            if payload.as_ref().is_some_and(|(_, payload)| payload.is_removal()) {
                removals.push(stored);
                continue;
            }
            if payload.as_ref().is_some_and(|(_, payload)| payload.is_only_in_store()) {
                bad_values::keep_unread(world, entity, &stored.name, Payload::only_in_store());
                continue;
            }
            match payload.map(|(_, payload)| ((stored.decode)(&payload), payload)) {
                Some((Ok(restore), _)) => restore(world, entity, &recovered),
                Some((Err(cause), payload)) => {
                    let (name, payload) = (stored.name.clone(), Some(payload));
                    Unreadable { name, payload, cause }.set_aside(world, entity);
                }
                None => clear(world, entity, stored),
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
    if ![CHILDREN, position::NAME].contains(&&stored.name[..]) {
        (stored.remove)(world, entity);
    }
}

/// Lists what stored components refer to, for [`border::release_stand_ins`]. It also forgets the
/// former clients that nothing refers to.
pub fn needed_stand_ins(world: &mut World) -> Vec<NetId> {
    players::forget_unlisted(world);
    let (types, mut needed) = (world.resource::<Types>(), Vec::new());
    for stored in types.iter().filter(|it| it.names_entities.load(Ordering::Relaxed)) {
        let holders = world.resource::<NetIds>().entities().filter(|_| !stored.is_resource);
        for entity in holders.chain(stored.is_resource.then_some(NO_ENTITY)) {
            let payload = (stored.capture)(world, entity).ok().flatten();
            needed.extend(payload.into_iter().flat_map(|it| it.references).map(NetId::from_bits));
        }
    }
    needed
}

/// Whether a type is registered for storing.
pub fn is_stored(world: &World, component: std::any::TypeId) -> bool {
    world.resource::<Types>().iter().any(|stored| stored.sources.contains(&component))
}
