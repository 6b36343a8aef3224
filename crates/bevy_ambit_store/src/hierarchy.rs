//! Where a stored entity is when its parent is not stored, or is no longer there.

use bevy::prelude::*;
use bevy_ambit::{OutOfView, border::Foreign, journal::ancestors};

use crate::Persistent;

/// Another server's master does not come back together with this one's. A stand-in for one has no
/// place that its child's could be worked out from.
fn is_stored(world: &World, entity: Entity) -> bool {
    let Ok(entity) = world.get_entity(entity) else { return false };
    (entity.contains::<Persistent>() && !entity.contains::<Foreign>())
        || entity.contains::<OutOfView>()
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

/// Takes an entity from its parent. One with a `Transform` stays where it is in the world.
pub(crate) fn set_down(world: &mut World, entity: Entity) {
    let place = transform_without(world, entity, &ancestors(world, entity));
    reparent(world, entity, None, place);
}

/// Moves an entity from under its unstored ancestors to where it would come back after a restart.
pub(crate) fn leave_unstored_ancestors(world: &mut World, entity: Entity) {
    let place = transform_without(world, entity, &unstored_ancestors(world, entity));
    reparent(world, entity, stored_parent(world, entity), place);
}
