//! Keeps a player's stored entities from being despawned along with what they are children of.

use bevy::{
    ecs::{relationship::RelationshipSourceCollection, world::DeferredWorld},
    prelude::*,
};
use bevy_ambit::{border::place_in_world, journal::descendants, prelude::*};

use crate::{
    Parked, Persistent,
    changes::Changes,
    hierarchy::{leave_unstored_ancestors, reparent},
    players::{DormantPivot, Owner, Players},
};

pub(crate) fn plugin(app: &mut App) {
    app.add_observer(set_down_passengers);
}

fn owner(world: &World, entity: Entity) -> Option<Owner> {
    world.get::<Persistent>(entity)?;
    match world.get::<ControlledBy>(entity) {
        Some(controller) => world.resource::<Players>().owner(controller.0),
        None => world.get::<Parked>(entity).map(|parked| parked.0),
    }
}

/// The first entities on each way down from `top` that are `chosen`.
fn topmost(world: &World, top: Entity, chosen: impl Fn(Entity) -> bool) -> Vec<Entity> {
    let above = descendants(world, top, |entity| !chosen(entity));
    let children = above.into_iter().filter_map(|entity| world.get::<Children>(entity)).flatten();
    children.copied().filter(|child| *child != top && chosen(*child)).collect()
}

/// Runs just before an entity's children would be despawned with it.
fn set_down_passengers(despawn: On<Despawn, Children>, mut world: DeferredWorld) {
    if !world.contains_resource::<Changes>() {
        return;
    }
    let top = despawn.entity;
    // What a player's own entity carries goes with it, unless that is where the player looks from.
    let is_passenger = |entity| {
        let has_eyes =
            || world.get::<Pivot>(entity).is_some() || world.get::<DormantPivot>(entity).is_some();
        owner(&world, entity).is_some_and(|it| Some(it) != owner(&world, top) || has_eyes())
    };
    for passenger in topmost(&world, top, is_passenger) {
        info!(
            "entity {passenger} is a player's, and is set down as its ancestor {top} is despawned"
        );
        let place = place_in_world(&world, passenger);
        // Bevy's hook is about to despawn all that is in this list.
        if let Some(mut children) = world.get_mut::<Children>(top) {
            RelationshipSourceCollection::remove(children.collection_mut_risky(), passenger);
        }
        world.commands().queue(move |world: &mut World| reparent(world, passenger, None, place));
    }
}

/// An unstored entity is about to be despawned because its player has left, which deletes nothing.
pub(crate) fn keep_stored_descendants(world: &mut World, unstored: Entity) {
    for stored in topmost(world, unstored, |entity| world.get::<Persistent>(entity).is_some()) {
        leave_unstored_ancestors(world, stored);
    }
}
