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
    NetIds, Owned, Replicated,
    border::{Foreign, spare_newcomers_below, unload_replicas_linked_to},
    despawns,
    hierarchy::descendants,
    server::MasterTable,
};

/// What [`loading_or_moving`] reads.
#[derive(Resource, Default)]
pub struct Loading(bool);

/// A run condition for observers. It is true on a server while Ambit adds or removes components for
/// a cause that is no event in the game: an entity is loaded from a store or unloaded, it changes
/// server, or it is another server's and its replica here changes.
///
/// An `Add` observer that counts or pays for a new entity needs it, or it runs again each time.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::{loading_or_moving, prelude::*}};
/// # #[derive(Component)] struct Monster;
/// # fn count_birth(_: On<Add, Monster>) {}
/// # App::new()
/// .add_observer(count_birth.run_if(serving.and_then(not(loading_or_moving))));
/// ```
pub fn loading_or_moving(loading: Res<Loading>) -> bool {
    loading.0
}

/// Runs `work`, with all that it queues, while [`loading_or_moving`] holds.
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
    strip(world, &all, true);
    for top in tops {
        _ = world.try_despawn(*top);
    }
}

/// Despawns a server's replica whose master has been despawned. What is this server's own below it
/// goes as it would with any parent.
pub fn unload_replica(world: &mut World, top: Entity) {
    spare_newcomers_below(world, top);
    let replicas = descendants(world, top, |it| world.get::<Foreign>(it).is_some());
    // While they have their components, for this server's clients' last sight of them.
    for &replica in &replicas {
        despawns::record_early(world, replica);
    }
    strip(world, &replicas, true);
    for &replica in &replicas {
        unload_replicas_linked_to(world, replica);
    }
    _ = world.try_despawn(top);
}

/// Removes all components but the targets of relationships, whose removal would change other entities.
/// With `keeps_place`, each also keeps its parent and its `Transform`.
pub(crate) fn strip(world: &mut World, entities: &[Entity], keeps_place: bool) {
    without_spawns(world, |_, _| true, |world| remove_components(world, entities, keeps_place));
}

/// Runs `work`, which loads or unloads entities. Of the masters that the game's observers spawn
/// meanwhile, it discards those that are `unwanted`: they were spawned when the event really happened.
pub fn without_spawns(
    world: &mut World,
    unwanted: fn(&World, Entity) -> bool,
    work: impl FnOnce(&mut World),
) {
    let mut spawned = spawned_by(world, work);
    spawned.retain(|entity| unwanted(world, *entity));
    if spawned.is_empty() {
        return;
    }
    debug!(
        "discarding {spawned:?}, which observers spawned while entities were loaded or unloaded"
    );
    // Disabled first, so that an observer which replaces what it sees go does not find these.
    let spawned = Vec::from_iter(spawned.iter().flat_map(|it| descendants(world, *it, |_| true)));
    disable(world, &spawned);
    let replacements = spawned_by(world, |world| remove_components(world, &spawned, true));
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

/// The masters that are spawned while `work` runs.
fn spawned_by(world: &mut World, work: impl FnOnce(&mut World)) -> Vec<Entity> {
    let last_id = while_loading(world, |world| {
        let last_id = world.resource::<MasterTable>().last_id();
        work(world);
        last_id
    });
    let new_ids = last_id + 1..=world.resource::<MasterTable>().last_id();
    let ids = world.resource::<NetIds>();
    new_ids.filter_map(|id| ids.find(ambit_core::NetId(id))).collect()
}

fn remove_components(world: &mut World, entities: &[Entity], keeps_place: bool) {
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
}
