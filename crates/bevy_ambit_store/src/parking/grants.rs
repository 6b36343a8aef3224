//! Turns a stored entity's grant into one that waits for its player, and back.

use std::any::TypeId;

use bevy::prelude::*;
use bevy_ambit::{Grant, durability};

use crate::{
    players::{DormantGrant, Players},
    registry::StoredTypes,
};

/// A new grant replaces one that was waiting.
pub(super) fn drop_dormant_grant(granted: On<Insert, Grant>, mut commands: Commands) {
    commands.entity(granted.entity).try_remove::<DormantGrant>();
}

/// The name that the type is stored under, which never changes, or else its own.
fn name_of(world: &World, type_id: TypeId, type_name: &str) -> String {
    let stored = world.resource::<StoredTypes>().iter().find(|stored| stored.sources == [type_id]);
    stored.map_or_else(|| ShortName(type_name).to_string(), |stored| stored.name.clone())
}

/// The stored form of an entity's `Grant`, if its client can be recognised when it comes back.
pub(crate) fn to_dormant(world: &World, entity: Entity) -> Option<DormantGrant> {
    let grant = world.get::<Grant>(entity)?;
    let names = durability::granted_types(grant).iter().map(|&(id, name)| name_of(world, id, name));
    let owner = world.resource::<Players>().owner(grant.client())?;
    Some(DormantGrant { owner, components: names.collect() })
}

/// A grant of the same components to `client`.
pub(super) fn from_dormant(
    world: &World,
    dormant: &DormantGrant,
    entity: Entity,
    client: Entity,
) -> Grant {
    let is_named = |type_id, type_name: &str| {
        let own_name = ShortName(type_name).to_string();
        let names = [name_of(world, type_id, type_name), own_name];
        names.iter().any(|name| dormant.components.contains(name))
    };
    let grant = durability::grant_where(world, client, is_named);
    if durability::granted_types(&grant).len() < dormant.components.len() {
        warn!(
            "the stored `Grant` of entity {entity} names {:?}, not all of which are replicated now; \
                 grant it again",
            dormant.components
        );
    }
    grant
}
