//! Takes entities out of this app that go on existing elsewhere: in a store, or on another server.
//!
//! That is no event in the game. `Despawn` observers do not run for the game's components. `Remove`
//! observers do, so that the game can tidy up, but they find no `Owned`, and a master that they
//! spawn is discarded.

use bevy::{
    ecs::{entity_disabling::Disabled, relationship::RelationshipAccessor},
    prelude::*,
};

use crate::{
    replication::components::{MasterTable, Replicated},
    shared::{
        hierarchy::descendants,
        ids::{NetIds, Owned},
        loading::Loading,
        registry::component::insert_if_alive,
    },
};

/// Runs `work`, with all that it queues, while [`loading_or_moving`](crate::loading_or_moving) holds.
pub fn while_loading<T>(world: &mut World, work: impl FnOnce(&mut World) -> T) -> T {
    // What observers have queued for earlier events is not part of the work.
    world.flush();
    let was_loading = std::mem::replace(&mut world.resource_mut::<Loading>().0, true);
    let result = work(world);
    world.flush();
    world.resource_mut::<Loading>().0 = was_loading;
    result
}

/// Despawns these masters, with their descendants.
pub fn unload(world: &mut World, tops: &[Entity]) {
    let all = Vec::from_iter(tops.iter().flat_map(|top| descendants(world, *top, |_| true)));
    without_spawns(world, |_, _| true, |world| remove_components(world, &all, true));
    for top in tops {
        _ = world.try_despawn(*top);
    }
}

/// Runs `work`, which loads or unloads entities. Of the masters that the game's observers spawn
/// meanwhile, it discards those that are `unwanted`: they were spawned when the event really happened.
pub fn without_spawns(
    world: &mut World,
    unwanted: fn(&World, Entity) -> bool,
    work: impl FnOnce(&mut World),
) {
    let last_id = while_loading(world, |world| {
        let last_id = world.resource::<MasterTable>().last_id();
        work(world);
        last_id
    });
    let spawned = spawned_after(world, last_id).filter(|entity| unwanted(world, *entity));
    let spawned = Vec::from_iter(spawned.flat_map(|top| descendants(world, top, |_| true)));
    if spawned.is_empty() {
        return;
    }
    debug!(
        "discarding {spawned:?}, which observers spawned while entities were loaded or unloaded"
    );
    // Disabled first, so that an observer which replaces what it sees go does not find these.
    for &entity in &spawned {
        insert_if_alive(world, entity, Disabled);
    }
    world.flush();
    let last_id = world.resource::<MasterTable>().last_id();
    while_loading(world, |world| remove_components(world, &spawned, true));
    let replacements = Vec::from_iter(spawned_after(world, last_id));
    for entity in spawned {
        _ = world.try_despawn(entity);
    }
    // One that replaces them all the same would never stop, so these are only kept out of the game.
    for &entity in &replacements {
        insert_if_alive(world, entity, Disabled);
    }
    for entity in replacements {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.remove::<Replicated>();
        }
    }
}

/// The masters that have been given ids since `last_id`.
fn spawned_after(world: &World, last_id: u64) -> impl Iterator<Item = Entity> {
    let ids = world.resource::<NetIds>();
    (last_id + 1..=world.resource::<MasterTable>().last_id())
        .filter_map(|id| ids.find(ambit_core::NetId(id)))
}

/// Removes all components but the targets of relationships, whose removal would change other entities.
/// With `keeps_place`, each also keeps its parent and its `Transform`.
pub(crate) fn remove_components(world: &mut World, entities: &[Entity], keeps_place: bool) {
    for &entity in entities {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.remove::<Owned>();
        }
    }
    let place = [world.component_id::<ChildOf>(), world.component_id::<Transform>()];
    for &entity in entities {
        let Ok(found) = world.get_entity(entity) else { continue };
        let stays = |id: &_| {
            let accessor =
                world.components().get_info(*id).and_then(|info| info.relationship_accessor());
            matches!(accessor, Some(RelationshipAccessor::RelationshipTarget { .. }))
                || (keeps_place && place.contains(&Some(*id)))
        };
        let components =
            Vec::from_iter(found.archetype().components().iter().copied().filter(|id| !stays(id)));
        world.entity_mut(entity).remove_by_ids(&components);
    }
}
