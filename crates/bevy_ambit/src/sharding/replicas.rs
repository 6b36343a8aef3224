//! A server's replicas of other servers' masters, and stand-ins for those that it cannot see.

use std::collections::BTreeSet;

use bevy::prelude::*;

use super::{
    linked::unload_replicas_linked_to,
    parents::{detach_incoming_replicas_below, keep_places_below, place_in_world},
    replica_writes::ReceivedValues,
    shard::ServerId,
};
use crate::{
    durability::unload::{remove_components, unload, without_spawns},
    replication::{
        components::{MasterRow, MasterTable, Replicated},
        server::{despawns::record_early, sleep::Asleep},
        stand_ins::{StandIns, materialise},
        values::encode_or_last,
    },
    shared::{
        clock::WorldClock,
        hierarchy::descendants,
        ids::{NetId, NetIds, OutOfView, Owned, Replica},
        registry::{Registry, component::NO_ENTITY},
        systems::{call, call_later},
    },
};

/// On a server's [`Replica`]: where its master is.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
pub struct Foreign(pub ServerId);

pub(crate) fn forget_foreign(
    remove: On<Remove, Replicated>,
    replicas: Query<(), With<Foreign>>,
    mut commands: Commands,
) {
    if replicas.contains(remove.entity) {
        commands.entity(remove.entity).try_remove::<Foreign>();
    }
}

/// The entity for a master of `server`'s that is coming into view. `None` if the master is here.
/// Give it its values, and then [finish](finish_replica) it.
pub fn spawn_replica(world: &mut World, id: NetId, server: ServerId) -> Option<Entity> {
    if let Some(entity) = world.resource::<NetIds>().entity(id) {
        world.get_mut::<Foreign>(entity)?.0 = server;
        return Some(entity);
    }
    let row = world.resource_mut::<MasterTable>().insert_as(id.0);
    Some(call(
        world,
        materialise,
        (id.0, (MasterRow { row }, Foreign(server), ReceivedValues::default(), id, Replicated)),
    ))
}

/// A system that marks an entity as a [`Replica`], now that it has its components.
pub fn finish_replica(In(entity): In<Entity>, clock: Res<WorldClock>, mut commands: Commands) {
    if let Ok(mut entity) = commands.get_entity(entity) {
        entity.try_insert_if_new(Replica { updated_at: clock.now() });
    }
}

/// A system that lists the replicas whose masters are on `server`.
pub fn replicas_of(In(server): In<ServerId>, replicas: Query<(&NetId, &Foreign)>) -> Vec<NetId> {
    replicas.iter().filter(|(_, foreign)| foreign.0 == server).map(|(id, _)| *id).collect()
}

/// A system that makes a replica a master. Its clients here notice nothing.
pub fn promote_replica(In(entity): In<Entity>, mut commands: Commands) {
    if let Ok(mut entity) = commands.get_entity(entity) {
        entity.try_remove::<(Foreign, ReceivedValues, Replica, Asleep)>().try_insert(Owned);
    }
}

/// Despawns a server's replica whose master has been despawned. What is this server's own below it
/// goes as it would with any parent.
pub fn unload_replica(world: &mut World, top: Entity) {
    call(world, detach_incoming_replicas_below, top);
    let replicas = descendants(world, top, |below| world.get::<Foreign>(below).is_some());
    // While they have their components, for this server's clients' last sight of them.
    for &replica in &replicas {
        call(world, record_early, replica);
    }
    without_spawns(world, |_, _| true, |world| remove_components(world, &replicas, true));
    for &replica in &replicas {
        call(world, unload_replicas_linked_to, replica);
    }
    _ = world.try_despawn(top);
}

/// Turns a replica whose master is out of view into a stand-in, so that masters here can go on
/// referring to it. If the master is gone for good, despawn the replica instead.
pub fn demote_replica(world: &mut World, entity: Entity) {
    let Some(&id) = world.get::<NetId>(entity).filter(|_| world.get::<Foreign>(entity).is_some())
    else {
        return;
    };
    let children = |world: &World, entity| {
        world.get::<Children>(entity).map(|all| all.to_vec()).unwrap_or_default()
    };
    call(world, keep_places_below, entity);
    for decoration in children(world, entity) {
        if world.get::<MasterRow>(decoration).is_some() {
            continue;
        }
        // A master below it has never been part of the replica's hierarchy, and must outlast it.
        let has_no_row = |below| world.get::<MasterRow>(below).is_none();
        for unreplicated in descendants(world, decoration, has_no_row) {
            for below in children(world, unreplicated) {
                if world.get::<MasterRow>(below).is_some() {
                    let place = place_in_world(world, below);
                    let mut below = world.entity_mut(below);
                    if let Some(place) = place.filter(|_| below.contains::<Owned>()) {
                        below.insert(place);
                    }
                    below.remove::<ChildOf>();
                }
            }
        }
        unload(world, &[decoration]);
    }
    without_spawns(world, |_, _| true, |world| remove_components(world, &[entity], false));
    if let Ok(mut stand_in) = world.get_entity_mut(entity) {
        stand_in.insert(OutOfView(id));
        world.resource_mut::<StandIns>().by_id.insert(id.0, entity);
    }
}

/// A command that despawns the stand-ins that no replicated component refers to, and that are not `needed`.
pub fn release_stand_ins(needed: Vec<NetId>) -> impl Command<Out = ()> {
    call_later(despawn_unneeded_stand_ins, needed)
}

fn despawn_unneeded_stand_ins(
    In(needed): In<Vec<NetId>>,
    mut params: ParamSet<(&World, ResMut<StandIns>)>,
    mut commands: Commands,
) {
    let world = params.p0();
    if world.resource::<StandIns>().by_id.is_empty() {
        return;
    }
    let mut needed = BTreeSet::from_iter(needed.into_iter().map(|id| id.0));
    let (registry, ids) = (world.resource::<Registry>(), world.resource::<NetIds>());
    for kind in registry.all_kinds().filter(|kind| registry.component(*kind).names_entities()) {
        let component = registry.component(kind);
        let holders = ids.all().values().copied().filter(|_| !component.is_resource);
        for entity in holders.chain(component.is_resource.then_some(NO_ENTITY)) {
            if let Some(bytes) = encode_or_last(world, entity, kind) {
                _ = component.read(&bytes, |id| {
                    needed.insert(id);
                    NO_ENTITY
                });
            }
        }
    }
    for (_, entity) in params.p1().by_id.extract_if(|id, _| !needed.contains(id)) {
        if let Ok(mut entity) = commands.get_entity(entity) {
            entity.try_despawn();
        }
    }
}
