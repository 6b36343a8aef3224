//! Values that cannot be encoded or decoded. Each is reported, and its row is left as it is.

use std::collections::BTreeMap;

use bevy::{ecs::entity_disabling::Disabled, prelude::*};

use crate::{
    changes::{Changes, ValueKey},
    error::{PendingErrors, StoreError},
    format::Payload,
    registry::{NO_ENTITY, StoredType, StoredTypes},
};

/// An entity's stored values that could not be read, by name. Each stands in for its missing
/// component, so that a handoff does not take that for a removal.
#[derive(Component, Default)]
pub(crate) struct Quarantined(BTreeMap<String, Payload>);

/// A stored value that could not be read.
pub(crate) struct Unreadable {
    pub name: String,
    /// `None` if it is damaged, and so not worth keeping.
    pub payload: Option<Payload>,
    pub cause: String,
}

pub(crate) fn unwritable(stored: &StoredType, entity: Entity, cause: String) -> StoreError {
    let entity = Some(entity).filter(|entity| *entity != NO_ENTITY);
    StoreError::Unwritable { name: stored.name.clone(), cause, entity }
}

/// Takes all the values that a checkpoint has had to leave out. The next tries them again, and each is
/// reported only when it begins to fail.
pub(crate) fn note_unwritable(world: &mut World, failed: BTreeMap<ValueKey, StoreError>) {
    let mut changes = world.resource_mut::<Changes>();
    let known = std::mem::replace(&mut changes.unwritable, failed.clone());
    changes.dirty.extend(failed.keys());
    for (value, error) in failed {
        if !known.contains_key(&value) {
            world.resource_mut::<PendingErrors>().report(error);
        }
    }
}

impl Unreadable {
    /// Reports the value, and keeps it for as long as the game does not write that component or resource.
    pub fn quarantine(self, world: &mut World, entity: Entity) {
        let Self { name, payload, cause } = self;
        let types = world.resource::<StoredTypes>();
        if let Some(index) = types.index_of(&name) {
            // The app's own value of a resource stands in for it, and is no change.
            if entity == NO_ENTITY {
                let changed = types[index].changed;
                world.run_system(changed).expect("it was registered, and needs no resource");
            }
            world.resource_mut::<Changes>().dirty.remove(&(entity, index));
        }
        if let Some(payload) = payload {
            keep_in_quarantine(world, entity, &name, payload);
        }
        let entity = Some(entity).filter(|entity| *entity != NO_ENTITY);
        world.resource_mut::<PendingErrors>().report(StoreError::LeftOut { name, entity, cause });
    }
}

/// Has `payload` stand in for a component, until the game writes that.
pub(crate) fn keep_in_quarantine(world: &mut World, entity: Entity, name: &str, payload: Payload) {
    if let Ok(mut holder) = world.get_entity_mut(entity) {
        holder.entry::<Quarantined>().or_default().get_mut().0.insert(name.into(), payload);
    }
}

/// The unreadable value that is kept in place of a component that the entity lacks.
pub(crate) fn quarantined(world: &World, entity: Entity, name: &str) -> Option<Payload> {
    world.get::<Quarantined>(entity)?.0.get(name).cloned()
}

/// Drops the quarantined values of the components that the game has written since.
pub(crate) fn forget_replaced(
    mut holders: Query<(Entity, &mut Quarantined), Allow<Disabled>>,
    changes: Res<Changes>,
    types: Res<StoredTypes>,
) {
    for (entity, mut quarantined) in &mut holders {
        for (_, index) in changes.dirty.range((entity, 0)..=(entity, usize::MAX)) {
            quarantined.0.remove(&types[*index].name);
        }
    }
}
