//! Walks over hierarchies that end even if a game has made a cycle.

use bevy::prelude::*;
use smallvec::SmallVec;

use super::ids::NetId;

/// Follows `parent_of` upwards from `entity`. In a cycle each entity comes once, and `entity` never.
pub(crate) fn walk_up(
    entity: Entity,
    parent_of: impl Fn(Entity) -> Option<Entity>,
) -> impl Iterator<Item = Entity> {
    let mut visited = SmallVec::<[Entity; 8]>::new();
    let mut last = entity;
    std::iter::from_fn(move || {
        let parent =
            parent_of(last).filter(|parent| *parent != entity && !visited.contains(parent))?;
        visited.push(parent);
        last = parent;
        Some(parent)
    })
}

/// An entity's parent, then that one's, and so on.
pub fn ancestors(world: &World, entity: Entity) -> Vec<Entity> {
    walk_up(entity, |child| world.get::<ChildOf>(child).map(ChildOf::parent)).collect()
}

/// An entity, then its ancestors for as long as they are replicated.
pub(crate) fn lineage(world: &World, entity: Entity) -> impl Iterator<Item = Entity> {
    let replicated_parent = |child| {
        let parent = world.get::<ChildOf>(child)?.parent();
        world.get::<NetId>(parent).map(|_| parent)
    };
    std::iter::once(entity).chain(walk_up(entity, replicated_parent))
}

/// `top` and all below it, parents first, without the branches whose first entity is not `wanted`.
pub fn descendants(world: &World, top: Entity, wanted: impl Fn(Entity) -> bool) -> Vec<Entity> {
    let mut found = vec![top];
    let mut next = 0;
    while let Some(&parent) = found.get(next) {
        let children = world.get::<Children>(parent).into_iter().flatten().copied();
        // Each entity has one parent, so a walk down can only come round to where it began.
        found.extend(children.filter(|child| *child != top && wanted(*child)));
        next += 1;
    }
    found
}
