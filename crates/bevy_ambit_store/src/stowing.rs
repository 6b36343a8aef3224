//! Keeps all that hangs from a parked entity disabled, and other players out of that.

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::prelude::*;

use crate::Parked;

/// No hierarchy is this deep, so a longer chain of parents is a cycle.
const MAX_DEPTH: usize = 256;

/// It is disabled only because it, or an ancestor, is [`Parked`].
#[derive(Component)]
pub(crate) struct Stowed;

pub(crate) fn plugin(app: &mut App) {
    app.add_observer(follow_parent::<Insert>).add_observer(follow_parent::<Remove>);
}

fn follow_parent<E: EntityEvent>(
    change: On<E, ChildOf>,
    children: Query<&ChildOf, Allow<Disabled>>,
    stowed: Query<(), (With<Stowed>, With<Disabled>)>,
    mut commands: Commands,
) {
    let child = change.event_target();
    if stowed.contains(child) || children.get(child).is_ok_and(|it| stowed.contains(it.parent())) {
        commands.queue(move |world: &mut World| restow(world, child));
    }
}

fn ancestors(world: &World, entity: Entity) -> impl Iterator<Item = Entity> {
    std::iter::successors(world.get::<ChildOf>(entity), |it| world.get(it.parent()))
        .map(ChildOf::parent)
        .take(MAX_DEPTH)
}

pub(crate) fn is_under_parked(world: &World, entity: Entity) -> bool {
    ancestors(world, entity).any(|it| world.get::<Parked>(it).is_some())
}

/// Takes an entity from its parent. One with a `Transform` stays where it is in the world.
pub(crate) fn set_down(world: &mut World, id: Entity) {
    let frames = ancestors(world, id).filter_map(|it| world.get::<Transform>(it));
    let place =
        world.get::<Transform>(id).map(|own| frames.fold(*own, |inner, outer| *outer * inner));
    let Ok(mut entity) = world.get_entity_mut(id) else { return };
    place.into_iter().for_each(|place| _ = entity.insert(place));
    entity.remove::<ChildOf>();
}

/// Despawns an entity and its descendants, except those that are a player's.
pub(crate) fn forget(world: &mut World, top: Entity) {
    let mut open = vec![top];
    while let Some(id) = open.pop() {
        if world.get::<Parked>(id).is_some() {
            set_down(world, id);
        } else {
            open.extend(world.get::<Children>(id).into_iter().flatten());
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
        let now = world.resource::<WorldClock>().now();
        let Ok(mut entity) = world.get_entity_mut(id) else { continue };
        let is_away = under_parked || entity.contains::<Parked>();
        open.extend(entity.get::<Children>().into_iter().flatten().map(|child| (*child, is_away)));
        if is_away && !entity.contains::<Disabled>() {
            // Or it would be far along its segment by the time its player is back.
            let moving = entity.get::<Motion>().filter(|it| it.game_velocity_at(now) != Vec3::ZERO);
            let stopped =
                moving.and_then(|it| it.through(it.position_at(now), Vec3::ZERO, now).ok());
            stopped.into_iter().for_each(|motion| _ = entity.insert(motion));
            entity.insert((Stowed, Disabled));
        } else if !is_away && entity.contains::<Stowed>() {
            entity.remove::<(Stowed, Disabled)>();
        }
    }
}
