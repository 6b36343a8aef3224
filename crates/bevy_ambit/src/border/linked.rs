//! Replicas that Bevy despawns along with the target of a game's `linked_spawn` relationship.
//!
//! Their masters go on their own servers, so here they must go without being an event in the game.

use bevy::{
    ecs::{component::ComponentId, relationship::RelationshipAccessor},
    prelude::*,
};

use super::{Border, Foreign};
use crate::{NetId, registry::Registry, unload::unload_replica};

/// The relationships, besides `ChildOf`, whose sources would be despawned with this entity.
pub fn linked_relationships(world: &World, entity: Entity) -> impl Iterator<Item = ComponentId> {
    let child_of = world.component_id::<ChildOf>();
    let linked = world.inspect_entity(entity).into_iter().flatten().filter_map(|info| {
        match info.relationship_accessor()? {
            RelationshipAccessor::RelationshipTarget {
                linked_spawn: true, relationship, ..
            } => Some(*relationship),
            _ => None,
        }
    });
    linked.filter(move |relationship| Some(*relationship) != child_of)
}

fn linked_replicas(world: &World, target: Entity) -> Vec<Entity> {
    let Some(foreign) = world.component_id::<Foreign>() else { return Vec::new() };
    let (registry, mut found) = (world.resource::<Registry>(), Vec::new());
    for relationship in linked_relationships(world, target) {
        let type_id = world.components().get_info(relationship).and_then(|info| info.type_id());
        let Some(kind) = type_id.and_then(|id| registry.kind_by_id(id)) else { continue };
        let archetypes = world.archetypes().iter();
        let archetypes = archetypes.filter(|it| it.contains(foreign) && it.contains(relationship));
        let sources = archetypes.flat_map(|it| it.entities()).map(|source| source.id());
        found.extend(sources.filter(|it| registry.component(kind).names(world, *it, target)));
    }
    found
}

fn unload_linked(world: &mut World, replica: Entity) {
    let Some((&Foreign(server), &id)) = world.get(replica).zip(world.get::<NetId>(replica)) else {
        return;
    };
    // Its master may have lost the link meanwhile, and live on.
    if let Some(mut border) = world.get_resource_mut::<Border>() {
        border.lost.push((server, id));
    }
    unload_replica(world, replica);
}

/// Call it before despawning a stand-in, or a replica that has lost its components.
pub fn unload_replicas_linked_to(world: &mut World, target: Entity) {
    for replica in linked_replicas(world, target) {
        unload_linked(world, replica);
    }
}

/// The same for a master. What it queues runs before Bevy's hook has the sources despawned.
pub fn unload_linked_replicas(despawn: On<Despawn, NetId>, world: &World, mut commands: Commands) {
    for replica in linked_replicas(world, despawn.entity) {
        commands.queue(move |world: &mut World| unload_linked(world, replica));
    }
}
