//! Applies the server's changes to the client's world.

use std::collections::BTreeMap;

use ambit_core::{
    Key, Kind, NetId, Write,
    inbox::{Cause, Change, Values},
};
use bevy::{
    ecs::{archetype::ArchetypeId, entity_disabling::Disabled},
    prelude::*,
};
use smallvec::SmallVec;

use super::{
    departures::{Departures, drop_repeated_despawns},
    diverted::Diverted,
    hooks::ReceiveHooks,
    insertion::write_together,
    leaving::LeaveReason,
    references::{References, set_targets},
    updates::Updates,
    writes::applied::{AppliedValue, AppliedValues},
};
use crate::{
    replication::{
        components::Replicated,
        stand_ins::{materialise, resolve_reference},
    },
    shared::{
        clock::WorldClock,
        hierarchy::descendants,
        ids::{self, NetIds, Replica},
        registry::{
            Registry,
            component::NO_ENTITY,
            kinds::{EXISTS, PARENT, RESOURCE},
        },
        systems::call,
    },
};

pub(crate) fn apply_changes(world: &mut World) {
    let mut changes = world.resource_mut::<Updates>().inbox.take_changes();
    drop_repeated_despawns(world, &mut changes);
    let updated_at = world.resource::<WorldClock>().now();
    for change in changes {
        match change {
            Change::Enter(id, values) => enter(world, id, values),
            Change::Update(id, values) => {
                if let Some(mut replica) =
                    find_replica(world, id).and_then(|entity| world.get_mut::<Replica>(entity))
                {
                    replica.updated_at = updated_at;
                }
                receive_values(world, id, values);
            }
            Change::Leave(id, Cause::OutOfView) => {
                world.resource_mut::<Departures>().add(id, LeaveReason::OutOfView)
            }
            Change::Leave(id, Cause::Despawned) => {
                // The server's values replace predictions and the client's own granted writes.
                let mut values = BTreeMap::new();
                for hook in ReceiveHooks::all(world) {
                    values.extend(
                        (hook.get_mut)(world)
                            .take_final_values(id)
                            .into_iter()
                            .map(|write| (write.key, write.value)),
                    );
                }
                values.remove(&(id, EXISTS));
                write_replicas(
                    world,
                    &Vec::from_iter(values.into_iter().map(|(key, value)| Write { key, value })),
                );
                world.resource_mut::<Departures>().add(id, LeaveReason::Despawned);
            }
        }
    }
}

fn enter(world: &mut World, id: NetId, mut values: Values) {
    if let Some((_, marker)) = values.iter().find(|(kind, _)| *kind == RESOURCE) {
        // One that an earlier session left here must go if the server has none now.
        let kind = marker
            .as_deref()
            .and_then(<[u8]>::first_chunk)
            .map(|bytes| Kind(u16::from_le_bytes(*bytes)));
        if let Some(kind) = kind
            && world.resource::<Registry>().is_resource(kind)
            && values.iter().all(|value| value.0 != kind)
        {
            values.push((kind, None));
        }
        return receive_values(world, id, values);
    }
    // An entity that is leaving comes into view again as a new replica.
    if let Some(departure) = world.resource_mut::<Departures>().take_all_if_pending(id) {
        departure.apply(world);
    }
    // It may be there already, as a predicted spawn.
    let entity =
        find_replica(world, id).unwrap_or_else(|| call(world, materialise, (id, identity(id))));
    trace!(id = %ids::NetId(id), %entity, "replica enters");
    // That can come into view ahead of its outcome, and no rollback may undo it then.
    for hook in ReceiveHooks::on(world, entity) {
        (hook.get_mut)(world)
            .receive(entity, &Write { key: (id, EXISTS), value: Some(Vec::new()) });
    }
    let had = world.resource_mut::<Updates>().carried.remove(&id).unwrap_or_default();
    let lost =
        Vec::from_iter(had.into_iter().filter(|kind| values.iter().all(|value| value.0 != *kind)));
    // A server that has taken over may not have heard of a despawn that the last one committed.
    values.extend(lost.into_iter().map(|kind| (kind, (kind == EXISTS).then(Vec::new))));
    receive_values(world, id, values);
    let markers = replica_markers(world);
    if let Some(entity) = find_replica(world, id) {
        world.entity_mut(entity).insert_if_new(markers);
    }
}

/// What a replica has before any of the game's components.
fn identity(id: NetId) -> (ids::NetId, AppliedValues) {
    (ids::NetId(id), AppliedValues::default())
}

/// What marks an entity as a replica, once it has its components.
pub(crate) fn replica_markers(world: &World) -> (Replicated, Replica) {
    (Replicated, Replica { updated_at: world.resource::<WorldClock>().now() })
}

/// Puts the server's values for one entity into the world, except those that a receive hook takes.
pub(crate) fn receive_values(
    world: &mut World,
    id: NetId,
    values: impl IntoIterator<Item = (Kind, Option<Vec<u8>>)>,
) {
    let entity = find_replica(world, id).unwrap_or(NO_ENTITY);
    let hooks = ReceiveHooks::on(world, entity);
    let registry = world.resource::<Registry>().clone();
    let (mut plain, mut last) = (SmallVec::<[Write; 4]>::new(), Vec::new());
    for (kind, value) in values {
        let write = Write { key: (id, kind), value };
        let mut is_taken = false;
        for hook in &hooks {
            is_taken |= (hook.get_mut)(world).receive(entity, &write);
        }
        match is_taken {
            true => {}
            false if registry.component(kind).is_applied_last => last.push(write),
            false => plain.push(write),
        }
    }
    write_replicas(world, &plain);
    write_replicas(world, &last);
}

/// The replica with this id, unless the game has despawned it.
pub(crate) fn find_replica(world: &World, id: NetId) -> Option<Entity> {
    world.resource::<NetIds>().find(id)
}

pub(super) fn holder(world: &World, (id, kind): Key) -> Option<Entity> {
    if world.resource::<Registry>().component(kind).is_resource {
        Some(NO_ENTITY)
    } else {
        find_replica(world, id)
    }
}

/// Puts values into the client's world. Those of one entity must be side by side, and go in together.
pub(crate) fn write_replicas(world: &mut World, writes: &[Write]) {
    for writes in writes.chunk_by(|a, b| a.key.0 == b.key.0) {
        let id = writes[0].key.0;
        let existence = writes.iter().rfind(|write| write.key.1 == EXISTS);
        let exists = existence.map(|write| write.value.is_some());
        if exists == Some(true) {
            let entity = find_replica(world, id)
                .unwrap_or_else(|| call(world, materialise, (id, identity(id))));
            world
                .entity_mut(entity)
                .remove_recursive::<Children, (Disabled, DisabledWithAncestor)>();
        }
        write_components(world, writes);
        // What an action despawns is only disabled, since a prediction may be wrong. The server's
        // removal of it follows.
        if exists == Some(false)
            && let Some(entity) = find_replica(world, id)
        {
            world.entity_mut(entity).insert_recursive::<Children>(Disabled);
            for below in descendants(world, entity, |_| true).into_iter().skip(1) {
                world.entity_mut(below).insert(DisabledWithAncestor);
            }
        }
        if writes.iter().any(|write| write.key.1 == PARENT)
            && let Some(entity) = find_replica(world, id)
        {
            enable_if_detached(world.entity_mut(entity));
        }
    }
}

/// Enables a replica that has been taken out from under what was despawned.
pub(crate) fn enable_if_detached(mut entity: EntityWorldMut) {
    if entity.contains::<DisabledWithAncestor>() && !is_under_disabled(entity.world(), entity.id())
    {
        entity.remove_recursive::<Children, (Disabled, DisabledWithAncestor)>();
    }
}

/// An action has despawned an ancestor of this replica.
#[derive(Component)]
struct DisabledWithAncestor;

fn is_under_disabled(world: &World, entity: Entity) -> bool {
    world
        .get::<ChildOf>(entity)
        .is_some_and(|child| world.get::<Disabled>(child.parent()).is_some())
}

fn write_components(world: &mut World, writes: &[Write]) {
    let registry = world.resource::<Registry>().clone();
    let mut values = SmallVec::<[_; 4]>::new();
    let mut all_targets = Vec::new();
    for write in writes.iter().filter(|write| write.key.1 != EXISTS) {
        let Some(entity) = holder(world, write.key) else { continue };
        let component = registry.component(write.key.1);
        let mut targets = Vec::new();
        let value = write.value.as_deref().map(|bytes| {
            component.read(bytes, |id| {
                targets.push(id);
                resolve_reference(world, ids::NetId(id))
            })
        });
        match value.transpose() {
            Ok(_) if world.get_resource::<Diverted>().is_some_and(|all| all.covers(write.key)) => {}
            Ok(value) if component.is_resource => component.write(world, entity, value),
            Ok(value) => {
                if let Some(applied) = AppliedValue::of(world, write, value.as_deref())
                    && let Some(mut record) = world.get_mut::<AppliedValues>(entity)
                {
                    record.note(applied);
                }
                values.push((write.key.1, value));
            }
            Err(error) => {
                error.on(entity).report(world);
                continue;
            }
        }
        if !targets.is_empty() || world.resource::<References>().has(write.key) {
            all_targets.push((write.key, targets));
        }
    }
    if let Some(entity) = find_replica(world, writes[0].key.0).filter(|_| !values.is_empty()) {
        let before = world.entity(entity).archetype().id();
        let removes = values.iter().any(|(_, value)| value.is_none());
        write_together(world, entity, values);
        // A requirement can bring back what has just been removed, and so restore the archetype.
        if world.get_entity(entity).is_ok_and(|now| removes || now.archetype().id() != before) {
            for kind in unwanted_requirements(world, writes, before) {
                registry.component(kind).write(world, entity, None);
            }
        }
    }
    if !all_targets.is_empty() {
        call(world, set_targets, all_targets);
    }
}

/// Inserting a component also inserts those that it requires, although the master may have had them
/// removed, or they may be hidden from this client.
fn unwanted_requirements(world: &World, writes: &[Write], before: ArchetypeId) -> Vec<Kind> {
    let registry = world.resource::<Registry>();
    let components = world.components();
    let inbox = &world.resource::<Updates>().inbox;
    let mut unwanted = Vec::new();
    for inserted in writes.iter().filter(|write| write.value.is_some()) {
        let id = components.get_id(registry.component(inserted.key.1).type_id);
        let Some(info) = id.and_then(|id| components.get_info(id)) else { continue };
        for required in info.required_components().iter_ids() {
            let type_id = components.get_info(required).and_then(|info| info.type_id());
            let Some(kind) = type_id.and_then(|id| registry.kind_by_id(id)) else { continue };
            let is_wanted = match writes.iter().find(|write| write.key.1 == kind) {
                Some(write) => write.value.is_some(),
                None => {
                    world.archetypes()[before].contains(required)
                        || inbox.has((inserted.key.0, kind))
                }
            };
            if !is_wanted {
                unwanted.push(kind);
            }
        }
    }
    unwanted
}
