//! Where a stored entity is when its parent is not stored, or is no longer there.

use bevy::prelude::*;
use bevy_ambit::{
    OutOfView,
    durability::ancestors,
    sharding::{Foreign, LastPlace, is_under_another_server, place_in_world},
};

use crate::entities::{Persistent, remove};
use crate::queries::with_query_all;

/// A stand-in may be for a stored entity. If it is not, its child has its [`last_place`].
fn is_stored(world: &World, entity: Entity) -> bool {
    world.get::<Persistent>(entity).is_some() || world.get::<OutOfView>(entity).is_some()
}

/// Where an entity is in the world, if its parent is another server's and so may not be found again.
pub(crate) fn last_place(world: &World, entity: Entity) -> Option<Transform> {
    let is_at_risk = [entity]
        .into_iter()
        .chain(unstored_ancestors(world, entity))
        .any(|member| is_under_another_server(world, member));
    is_at_risk.then(|| place_in_world(world, entity)).flatten().filter(|place| place.is_finite())
}

/// Puts a loaded entity whose parent was not found where it last was.
pub(crate) fn move_to_last_place_if_orphaned(world: &mut World, entity: Entity) {
    if let Some(&LastPlace(place)) = world.get(entity)
        && world.get::<ChildOf>(entity).is_none()
    {
        reparent(world, entity, None, Some(place));
    }
}

/// Takes `LastPlace` off the masters that are with their parents again, or have none.
pub(crate) fn drop_needless_last_places(world: &mut World) {
    let masters = with_query_all::<Entity, (With<LastPlace>, Without<Foreign>), _>(
        world,
        |world, masters| Vec::from_iter(masters.iter(world)),
    );
    for master in masters {
        if !is_under_another_server(world, master) {
            remove::<LastPlace>(world, master);
        }
    }
}

/// The parent that an entity comes back under: its nearest stored ancestor.
pub(crate) fn stored_parent(world: &World, entity: Entity) -> Option<Entity> {
    let parent = world.get::<ChildOf>(entity)?.parent();
    if is_stored(world, parent) {
        return Some(parent);
    }
    ancestors(world, entity).into_iter().find(|ancestor| is_stored(world, *ancestor))
}

/// The ancestors between an entity and its [`stored_parent`], nearest first.
pub(crate) fn unstored_ancestors(world: &World, entity: Entity) -> Vec<Entity> {
    if world.get::<ChildOf>(entity).is_none_or(|child| is_stored(world, child.parent())) {
        return Vec::new();
    }
    let all = ancestors(world, entity).into_iter();
    all.take_while(|ancestor| !is_stored(world, *ancestor)).collect()
}

/// The `Transform` that keeps an entity where it is without these, its nearest ancestors.
pub(crate) fn transform_without(
    world: &World,
    entity: Entity,
    ancestors: &[Entity],
) -> Option<Transform> {
    let frames = ancestors.iter().filter_map(|ancestor| world.get::<Transform>(*ancestor));
    Some(frames.fold(*world.get::<Transform>(entity)?, |inner, outer| *outer * inner))
}

pub(crate) fn reparent(
    world: &mut World,
    entity: Entity,
    parent: Option<Entity>,
    place: Option<Transform>,
) {
    let Ok(mut entity) = world.get_entity_mut(entity) else { return };
    if let Some(place) = place {
        entity.insert(place);
    }
    match parent {
        Some(parent) => entity.insert(ChildOf(parent)),
        None => entity.remove::<ChildOf>(),
    };
}

/// Detaches an entity from its parent. One with a `Transform` stays where it is in the world.
pub(crate) fn detach(world: &mut World, entity: Entity) {
    let place = place_in_world(world, entity);
    reparent(world, entity, None, place);
}

/// Moves an entity from under its unstored ancestors to where it would come back after a restart.
pub(crate) fn leave_unstored_ancestors(world: &mut World, entity: Entity) {
    let place = transform_without(world, entity, &unstored_ancestors(world, entity));
    reparent(world, entity, stored_parent(world, entity), place);
}
