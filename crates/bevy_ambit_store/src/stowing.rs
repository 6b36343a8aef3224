//! Keeps all that hangs from a parked entity disabled, and other players out of that.

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::disabling::{including_disabled, query_all};
pub(crate) use bevy_ambit::journal::Stowed;
use bevy_ambit::{
    journal::{ancestors, descendants, halt},
    prelude::*,
};

use crate::{
    Parked,
    hierarchy::set_down,
    players::Owner,
    registry::{insert, remove},
};

pub(crate) fn plugin(app: &mut App) {
    including_disabled(app.world_mut(), |world| {
        world.add_observer(follow_parent::<Insert>);
        world.add_observer(follow_parent::<Remove>);
    });
}

fn follow_parent<E: EntityEvent>(
    change: On<E, ChildOf>,
    children: Query<&ChildOf>,
    stowed: Query<(), (With<Stowed>, With<Disabled>)>,
    mut commands: Commands,
) {
    let child = change.event_target();
    if stowed.contains(child) || children.get(child).is_ok_and(|it| stowed.contains(it.parent())) {
        commands.queue(move |world: &mut World| restow(world, child));
    }
}

pub(crate) fn is_under_parked(world: &World, entity: Entity) -> bool {
    ancestors(world, entity).into_iter().any(|it| world.get::<Parked>(it).is_some())
}

/// Despawns an entity and its descendants, except those that are an absent player's.
pub(crate) fn forget(world: &mut World, top: Entity) {
    for member in descendants(world, top, |_| true) {
        let is_kept = |entity| entity != top && world.get::<Parked>(entity).is_some();
        if is_kept(member) && !ancestors(world, member).into_iter().any(is_kept) {
            set_down(world, member);
        }
    }
    _ = world.try_despawn(top);
}

/// Disables an entity and each of its descendants if it is under a parked one, and otherwise undoes that.
pub(crate) fn restow(world: &mut World, top: Entity) {
    let mut open = vec![(top, is_under_parked(world, top))];
    while let Some((id, mut under_parked)) = open.pop() {
        // A passenger plays on when the driver leaves.
        if under_parked && world.get::<ControlledBy>(id).is_some() {
            set_down(world, id);
            under_parked = false;
        }
        let Ok(mut entity) = world.get_entity_mut(id) else { continue };
        let is_away = under_parked || entity.contains::<Parked>();
        // In a cycle, the walk would come round to where it began.
        let children = entity.get::<Children>().into_iter().flatten().filter(|it| **it != top);
        open.extend(children.map(|child| (*child, is_away)));
        if is_away && !entity.contains::<Disabled>() {
            // Or it would be far along its segment by the time its player is back.
            halt(world, id);
            insert(world, id, (Stowed, Disabled));
        } else if !is_away && entity.contains::<Stowed>() {
            entity.remove::<(Stowed, Disabled)>();
            // Bevy's propagation has not seen what was loaded or moved while it was disabled.
            if let Some(mut transform) = entity.get_mut::<Transform>() {
                transform.set_changed();
            }
        }
    }
}

/// Despawns what was inherited for clients with no token that have not come back. Returns who they were.
pub fn forget_absent_guests(world: &mut World) -> Vec<PlayerId> {
    let mut parked = query_all::<(Entity, &Parked), ()>(world);
    let guest = |(entity, parked): (Entity, &Parked)| match parked.0 {
        Owner::Guest(id) => Some((entity, PlayerId(id))),
        _ => None,
    };
    let (entities, guests): (Vec<_>, _) = parked.iter(world).filter_map(guest).unzip();
    entities.iter().for_each(|entity| remove::<Parked>(world, *entity));
    entities.into_iter().for_each(|entity| forget(world, entity));
    guests
}
