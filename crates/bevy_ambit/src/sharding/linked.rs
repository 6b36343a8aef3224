//! Replicas that Bevy despawns along with the target of a game's `linked_spawn` relationship.
//!
//! Their masters go on their own servers, so here they must go without being an event in the game.

use bevy::{
    ecs::{component::ComponentId, relationship::RelationshipAccessor},
    prelude::*,
};

use super::{
    replicas::{Foreign, unload_replica},
    shard::Shard,
};
use crate::shared::{ids::NetId, registry::Registry, systems::call_later};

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
        let archetypes = archetypes
            .filter(|archetype| archetype.contains(foreign) && archetype.contains(relationship));
        let sources =
            archetypes.flat_map(|archetype| archetype.entities()).map(|source| source.id());
        found.extend(
            sources.filter(|source| registry.component(kind).names(world, *source, target)),
        );
    }
    found
}

fn unload_linked(
    In(replica): In<Entity>,
    replicas: Query<(&Foreign, &NetId)>,
    shard: Option<ResMut<Shard>>,
    mut commands: Commands,
) {
    let Ok((&Foreign(server), &id)) = replicas.get(replica) else { return };
    // Its master may have lost the link meanwhile, and live on.
    if let Some(mut shard) = shard {
        shard.lost.push((server, id));
    }
    commands.queue(move |world: &mut World| unload_replica(world, replica));
}

/// A system to call before despawning a stand-in, or a replica that has lost its components.
pub fn unload_replicas_linked_to(In(target): In<Entity>, world: &World, mut commands: Commands) {
    for replica in linked_replicas(world, target) {
        commands.queue(call_later(unload_linked, replica));
    }
}

/// The same for a master, as an observer. What it queues runs before Bevy's hook has the sources despawned.
pub fn unload_linked_replicas(despawn: On<Despawn, NetId>, world: &World, commands: Commands) {
    unload_replicas_linked_to(In(despawn.entity), world, commands);
}
