//! Keeps a player's stored entities from being despawned along with an ancestor.

use bevy::{
    ecs::{relationship::RelationshipSourceCollection, world::DeferredWorld},
    prelude::*,
};
use bevy_ambit::{durability::descendants, prelude::*, sharding::place_in_world};

use crate::{
    changes::Changes,
    entities::Persistent,
    hierarchy::{leave_unstored_ancestors, reparent},
    players::{DormantPivot, Owner, Parked, Players},
};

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
pub(super) fn detach_players_entities(despawn: On<Despawn, Children>, mut world: DeferredWorld) {
    if !world.contains_resource::<Changes>() {
        return;
    }
    let top = despawn.entity;
    // What a player's own entity carries goes with it, unless that is where the player looks from.
    let must_survive = |entity| {
        let is_pivot =
            || world.get::<Pivot>(entity).is_some() || world.get::<DormantPivot>(entity).is_some();
        owner(&world, entity).is_some_and(|player| Some(player) != owner(&world, top) || is_pivot())
    };
    for survivor in topmost(&world, top, must_survive) {
        info!(
            "entity {survivor} is a player's, and is detached as its ancestor {top} is despawned"
        );
        let place = place_in_world(&world, survivor);
        // Bevy's hook is about to despawn all that is in this list.
        if let Some(mut children) = world.get_mut::<Children>(top) {
            RelationshipSourceCollection::remove(children.collection_mut_risky(), survivor);
        }
        world.commands().queue(move |world: &mut World| reparent(world, survivor, None, place));
    }
}

/// Moves the stored descendants from under an unstored entity that is about to be despawned because
/// its player has left. Leaving must delete nothing from the store.
pub(super) fn keep_stored_descendants(world: &mut World, unstored: Entity) {
    for stored in topmost(world, unstored, |entity| world.get::<Persistent>(entity).is_some()) {
        leave_unstored_ancestors(world, stored);
    }
}
