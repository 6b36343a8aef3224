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
    NetIds, Owned, Replicated, border::Foreign, hierarchy::descendants, server::MasterTable,
};

/// Despawns these masters, with their descendants.
pub fn unload(world: &mut World, tops: &[Entity]) {
    let all = Vec::from_iter(tops.iter().flat_map(|top| descendants(world, *top, |_| true)));
    strip(world, &all, true);
    for top in tops {
        _ = world.try_despawn(*top);
    }
}

/// Despawns a server's replica whose master has been despawned. What is this server's own below it
/// goes as it would with any parent.
pub fn unload_replica(world: &mut World, top: Entity) {
    let replicas = descendants(world, top, |it| world.get::<Foreign>(it).is_some());
    strip(world, &replicas, true);
    _ = world.try_despawn(top);
}

/// Removes all components but the targets of relationships, whose removal would change other entities.
/// With `keeps_place`, each also keeps its parent and its `Transform`.
pub(crate) fn strip(world: &mut World, entities: &[Entity], keeps_place: bool) {
    let spawned = remove_components(world, entities, keeps_place);
    if spawned.is_empty() {
        return;
    }
    // Disabled first, so that an observer which replaces what it sees go does not find these.
    let spawned = Vec::from_iter(spawned.iter().flat_map(|it| descendants(world, *it, |_| true)));
    disable(world, &spawned);
    let replacements = remove_components(world, &spawned, true);
    for entity in spawned {
        _ = world.try_despawn(entity);
    }
    // One that replaces them all the same would never stop, so these are only kept out of the game.
    disable(world, &replacements);
    for entity in replacements {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.remove::<Replicated>();
        }
    }
}

fn disable(world: &mut World, entities: &[Entity]) {
    for &entity in entities {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.insert(Disabled);
        }
    }
}

/// Returns the masters that observers have spawned meanwhile.
fn remove_components(world: &mut World, entities: &[Entity], keeps_place: bool) -> Vec<Entity> {
    let last_id = world.resource::<MasterTable>().last_id();
    for &entity in entities {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.remove::<Owned>();
        }
    }
    let place = [world.component_id::<ChildOf>(), world.component_id::<Transform>()];
    for &entity in entities {
        let Ok(found) = world.get_entity(entity) else { continue };
        let stays = |id: &_| {
            let info = world.components().get_info(*id);
            let accessor = info.and_then(|info| info.relationship_accessor());
            matches!(accessor, Some(RelationshipAccessor::RelationshipTarget { .. }))
                || (keeps_place && place.contains(&Some(*id)))
        };
        let components = found.archetype().components().iter().copied();
        let components = Vec::from_iter(components.filter(|id| !stays(id)));
        world.entity_mut(entity).remove_by_ids(&components);
    }
    world.flush();

    let new_ids = last_id + 1..=world.resource::<MasterTable>().last_id();
    let ids = world.resource::<NetIds>();
    new_ids.filter_map(|id| ids.find(ambit_core::NetId(id))).collect()
}
