//! The marker of a stored entity, and edits to entities that an observer may have despawned.

use bevy::prelude::*;
use bevy_ambit::{NetId, Replicated};

/// Stores this master, with those of its components that are [registered](crate::StoreAppExt).
///
/// Its id, its parent, the player who controls it, its pivot and zones, and all that decides who
/// sees it are stored too. Each child needs this as well. Despawning the entity, or removing this,
/// deletes it from the store.
#[derive(Component, Clone, Copy, Debug, Default, Reflect)]
#[reflect(Component, Clone, Debug, Default)]
#[require(Replicated)]
pub struct Persistent;

/// The id under which a persistent entity's rows are stored.
pub(crate) fn stored_id(world: &World, entity: Entity) -> Option<u64> {
    world.get::<Persistent>(entity)?;
    world.get::<NetId>(entity).map(|id| id.to_bits())
}

/// Inserts a bundle, unless the entity has been despawned.
pub(crate) fn insert(world: &mut World, entity: Entity, bundle: impl Bundle) {
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        entity.insert(bundle);
    }
}

/// Removes a bundle, unless the entity has been despawned.
pub(crate) fn remove<B: Bundle>(world: &mut World, entity: Entity) {
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        entity.remove::<B>();
    }
}
