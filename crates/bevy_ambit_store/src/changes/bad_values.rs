//! Values that cannot be encoded or decoded. Each is reported, and its row is left as it is.

use std::collections::BTreeMap;

use bevy::{ecs::entity_disabling::Disabled, prelude::*};

use super::Changes;
use crate::{
    StoreError,
    format::Payload,
    registry::{NO_ENTITY, StoredType, Types},
};

/// Errors that have been logged and wait to be triggered. They arise in the middle of a cut or a
/// recovery, where a game's observer must not run.
#[derive(Resource, Default)]
struct Untold(Vec<StoreError>);

/// An entity's stored values that could not be read, by name. Each stands in for its missing
/// component, so that a handoff does not take that for a removal.
#[derive(Component, Default)]
struct Unread(BTreeMap<String, Payload>);

/// A stored value that could not be read.
pub(crate) struct Unreadable {
    pub name: String,
    /// `None` if it is damaged, and so not worth keeping.
    pub payload: Option<Payload>,
    pub cause: String,
}

pub(super) fn plugin(app: &mut App) {
    let has_any = |untold: Res<Untold>| !untold.0.is_empty();
    app.init_resource::<Untold>().add_systems(Last, tell.run_if(has_any).ambiguous_with_all());
}

pub(crate) fn report(world: &mut World, error: StoreError) {
    error!("{error}");
    world.resource_mut::<Untold>().0.push(error);
}

/// Triggers what has been reported.
pub(crate) fn tell(world: &mut World) {
    for error in std::mem::take(&mut world.resource_mut::<Untold>().0) {
        world.trigger(error);
    }
}

pub(crate) fn unwritable(stored: &StoredType, entity: Entity, cause: String) -> StoreError {
    let entity = Some(entity).filter(|entity| *entity != NO_ENTITY);
    StoreError::Unwritable { name: stored.name.clone(), cause, entity }
}

/// Takes all the values that a cut has had to leave out. The next tries them again, and each is
/// reported only when it begins to fail.
pub(super) fn note_unwritable(world: &mut World, failed: BTreeMap<(Entity, usize), StoreError>) {
    let mut changes = world.resource_mut::<Changes>();
    let known = std::mem::replace(&mut changes.unwritable, failed.clone());
    changes.dirty.extend(failed.keys());
    for (value, error) in failed {
        if !known.contains_key(&value) {
            report(world, error);
        }
    }
}

impl Unreadable {
    /// Reports it, and keeps it for as long as the game does not write that component or resource.
    pub fn set_aside(self, world: &mut World, entity: Entity) {
        let Self { name, payload, cause } = self;
        let types = world.resource::<Types>();
        if let Some(index) = types.iter().position(|stored| stored.name == name) {
            // The app's own value of a resource stands in for it, and is no change.
            if entity == NO_ENTITY {
                let changed = types[index].changed;
                world.run_system(changed).expect("it was registered, and needs no resource");
            }
            world.resource_mut::<Changes>().dirty.remove(&(entity, index));
        }
        if let Some(payload) = payload {
            keep_unread(world, entity, &name, payload);
        }
        let entity = Some(entity).filter(|entity| *entity != NO_ENTITY);
        report(world, StoreError::LeftOut { name, entity, cause });
    }
}

/// Has `payload` stand in for a component, until the game writes that.
pub(crate) fn keep_unread(world: &mut World, entity: Entity, name: &str, payload: Payload) {
    if let Ok(mut holder) = world.get_entity_mut(entity) {
        holder.entry::<Unread>().or_default().get_mut().0.insert(name.into(), payload);
    }
}

/// What was set aside in place of a component that the entity lacks.
pub(crate) fn unread(world: &World, entity: Entity, name: &str) -> Option<Payload> {
    world.get::<Unread>(entity)?.0.get(name).cloned()
}

/// Drops what was set aside of the components that the game has written since.
pub(super) fn forget_replaced(world: &mut World) {
    let forget = |mut holders: Query<(Entity, &mut Unread), Allow<Disabled>>,
                  changes: Res<Changes>,
                  types: Res<Types>| {
        for (entity, mut unread) in &mut holders {
            for (_, index) in changes.dirty.range((entity, 0)..=(entity, usize::MAX)) {
                unread.0.remove(&types[*index].name);
            }
        }
    };
    world.run_system_cached(forget).expect("a store is open");
}
