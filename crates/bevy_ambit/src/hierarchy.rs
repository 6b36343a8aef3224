//! Walks over hierarchies that end even if a game has made a cycle, and the breaking of such cycles.

use bevy::{ecs::entity::EntityHashSet, prelude::*};

use crate::{
    AmbitError, AmbitSystems, ControlledBy, Replicated, disabling::including_disabled, serving,
};

/// An entity's parent, then that one's, and so on. In a cycle each comes once, and the entity never.
pub fn ancestors(world: &World, entity: Entity) -> Vec<Entity> {
    let mut found = Vec::new();
    let mut last = entity;
    while let Some(parent) = world.get::<ChildOf>(last).map(ChildOf::parent)
        && parent != entity
        && !found.contains(&parent)
    {
        found.push(parent);
        last = parent;
    }
    found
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

/// Whether a client controls `top` or anything below it.
pub(crate) fn holds_player(world: &World, top: Entity) -> bool {
    let is_controlled = |entity: Entity| world.get::<ControlledBy>(entity).is_some();
    descendants(world, top, |_| true).into_iter().any(is_controlled)
}

/// The entities that have been given a parent in this frame, while they had children. Latest last.
#[derive(Resource, Default)]
struct Reparented(Vec<Entity>);

pub(crate) fn plugin(app: &mut App) {
    including_disabled(app.world_mut(), |world| _ = world.add_observer(note_new_parent));
    app.init_resource::<Reparented>().add_systems(
        PostUpdate,
        break_cycles
            .run_if(|reparented: Res<Reparented>| !reparented.0.is_empty())
            .run_if(serving)
            .before(AmbitSystems::DetectChanges),
    );
}

fn note_new_parent(
    insert: On<Insert, ChildOf>,
    parents: Query<(), With<Children>>,
    role: Res<crate::Role>,
    mut reparented: ResMut<Reparented>,
) {
    if role.is_serving() && parents.contains(insert.entity) {
        reparented.0.push(insert.entity);
    }
}

/// A cycle has no root, and so no place in the world. It may last until the end of the frame, since
/// swapping a parent and its child takes two steps.
fn break_cycles(world: &mut World) {
    let mut checked = EntityHashSet::new();
    for entity in std::mem::take(&mut world.resource_mut::<Reparented>().0).into_iter().rev() {
        if !checked.insert(entity) {
            continue;
        }
        let above = ancestors(world, entity);
        let top_parent = above.last().and_then(|top| world.get::<ChildOf>(*top));
        let is_replicated = |member: &Entity| world.get::<Replicated>(*member).is_some();
        if top_parent.map(ChildOf::parent) == Some(entity)
            && above.iter().chain([&entity]).any(is_replicated)
        {
            world.entity_mut(entity).remove::<ChildOf>();
            AmbitError::ParentCycle { entity }.report(world);
        }
    }
}
