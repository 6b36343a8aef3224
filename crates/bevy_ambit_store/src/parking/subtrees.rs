//! Keeps the descendants of a parked entity disabled, except those that another player controls.

use bevy::{
    ecs::{entity::EntityHashSet, entity_disabling::Disabled},
    prelude::*,
};
use bevy_ambit::{
    disabling::query_all,
    durability::{DisabledByParking, ancestors, descendants, halted},
    prelude::*,
};

use crate::{
    entities::{insert, remove},
    hierarchy::detach,
    players::{Owner, Parked},
};

/// Updates an entity that moves into or out of a parked subtree.
pub(super) fn follow_parent<E: EntityEvent>(
    change: On<E, ChildOf>,
    children: Query<&ChildOf>,
    disabled_by_parking: Query<(), (With<DisabledByParking>, With<Disabled>)>,
    mut commands: Commands,
) {
    let child = change.event_target();
    let parent = children.get(child).map(ChildOf::parent);
    if disabled_by_parking.contains(child)
        || parent.is_ok_and(|parent| disabled_by_parking.contains(parent))
    {
        commands.queue(move |world: &mut World| update_subtree(world, child));
    }
}

pub(super) fn has_parked_ancestor(world: &World, entity: Entity) -> bool {
    ancestors(world, entity).into_iter().any(|ancestor| world.get::<Parked>(ancestor).is_some())
}

/// Despawns an entity and its descendants, except those that are an absent player's.
pub(crate) fn despawn_except_parked(world: &mut World, top: Entity) {
    for member in descendants(world, top, |_| true) {
        let is_kept = |entity| entity != top && world.get::<Parked>(entity).is_some();
        if is_kept(member) && !ancestors(world, member).into_iter().any(is_kept) {
            detach(world, member);
        }
    }
    _ = world.try_despawn(top);
}

/// Disables `top` and each of its descendants if it is parked or under a parked entity, and otherwise
/// undoes that.
pub(crate) fn update_subtree(world: &mut World, top: Entity) {
    let mut absent = EntityHashSet::new();
    for member in descendants(world, top, |_| true) {
        let mut is_under_parked = if member == top {
            has_parked_ancestor(world, top)
        } else {
            world.get::<ChildOf>(member).is_some_and(|child| absent.contains(&child.parent()))
        };
        // A player keeps playing when the owner of an ancestor leaves.
        if is_under_parked && world.get::<ControlledBy>(member).is_some() {
            detach(world, member);
            is_under_parked = false;
        }
        let Ok(mut entity) = world.get_entity_mut(member) else { continue };
        if is_under_parked || entity.contains::<Parked>() {
            absent.insert(member);
            if !entity.contains::<Disabled>() {
                // Or it would be far along its segment by the time its player is back.
                if let Some(stopped) = halted(world, member) {
                    insert(world, member, stopped);
                }
                insert(world, member, (DisabledByParking, Disabled));
            }
        } else if entity.contains::<DisabledByParking>() {
            entity.remove::<(DisabledByParking, Disabled)>();
            // Bevy's propagation has not seen what was loaded or moved while it was disabled.
            if let Some(mut transform) = entity.get_mut::<Transform>() {
                transform.set_changed();
            }
        }
    }
}

/// Despawns the loaded entities of clients with no token that have not come back. Returns those clients' ids.
pub fn forget_absent_guests(world: &mut World) -> Vec<PlayerId> {
    let mut parked = query_all::<(Entity, &Parked), ()>(world);
    let guest = |(entity, parked): (Entity, &Parked)| match parked.0 {
        Owner::Guest(id) => Some((entity, PlayerId(id))),
        _ => None,
    };
    let (entities, guests): (Vec<_>, _) = parked.iter(world).filter_map(guest).unzip();
    for &entity in &entities {
        remove::<Parked>(world, entity);
    }
    for entity in entities {
        despawn_except_parked(world, entity);
    }
    guests
}
