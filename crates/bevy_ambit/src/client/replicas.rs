//! Applies the server's changes to the client's world.

use std::collections::BTreeSet;

use ambit_core::{
    Key, Kind, NetId, Write,
    inbox::{Change, Values},
};
use bevy::{
    ecs::{archetype::ArchetypeId, entity_disabling::Disabled},
    prelude::*,
};

use super::{ClientSession, despawn, references};
use crate::{
    Motion, NetIds, OutOfView, Replica, Replicated, WorldClock, grant,
    registry::{EXISTS, GRANT, NO_ENTITY, RESOURCE, Registry},
};

pub(super) fn apply_changes(world: &mut World) {
    let mut leaving = Vec::new();
    for change in world.resource_mut::<ClientSession>().inbox.take_changes() {
        if !matches!(change, Change::Leave(_)) {
            leave(world, std::mem::take(&mut leaving));
        }
        match change {
            Change::Enter(id, values) => enter(world, id, values),
            Change::Update(id, values) => {
                let updated_at = world.resource::<WorldClock>().now();
                if let Some(mut replica) =
                    replica(world, id).and_then(|entity| world.get_mut::<Replica>(entity))
                {
                    replica.updated_at = updated_at;
                }
                apply_values(world, id, values);
            }
            Change::Leave(id) => leaving.push(id),
        }
    }
    leave(world, leaving);
}

fn enter(world: &mut World, id: NetId, mut values: Values) {
    if let Some((_, marker)) = values.iter().find(|(kind, _)| *kind == RESOURCE) {
        // One that an earlier session left here must go if the server has none now.
        let kind = marker
            .as_deref()
            .and_then(<[u8]>::first_chunk)
            .map(|bytes| Kind(u16::from_le_bytes(*bytes)));
        let registry = world.resource::<Registry>();
        let is_resource = |kind: &Kind| {
            usize::from(kind.0) < registry.kinds() && registry.component(*kind).is_resource
        };
        let absent =
            kind.filter(is_resource).filter(|kind| values.iter().all(|value| value.0 != *kind));
        values.extend(absent.map(|kind| (kind, None)));
        return apply_values(world, id, values);
    }
    embody(world, id);
    let had = world.resource_mut::<ClientSession>().journey.carried.remove(&id).unwrap_or_default();
    let lost = Vec::from_iter(had.into_iter().filter(|kind| values.iter().all(|it| it.0 != *kind)));
    values.extend(lost.into_iter().map(|kind| (kind, None)));
    // A game's components may require a position; the true one should be there first.
    let motion = world.resource::<Registry>().kind_of::<Motion>();
    values.sort_by_key(|(kind, _)| Some(*kind) != motion);
    apply_values(world, id, values);
    finish_entering(world, id);
}

/// The entity for an id that is coming into view. It may be there already, as a predicted spawn.
fn embody(world: &mut World, id: NetId) -> Entity {
    replica(world, id).unwrap_or_else(|| {
        let stand_in = world.resource_mut::<ClientSession>().references.stand_ins.remove(&id);
        match stand_in.and_then(|stand_in| world.get_entity_mut(stand_in).ok()) {
            Some(mut stand_in) => stand_in.remove::<OutOfView>().insert(crate::NetId(id)).id(),
            None => world.spawn(crate::NetId(id)).id(),
        }
    })
}

/// Marks an entity as a replica, now that it has its components.
pub(crate) fn finish_entering(world: &mut World, id: NetId) {
    let updated_at = world.resource::<WorldClock>().now();
    if let Some(entity) = replica(world, id) {
        world.entity_mut(entity).insert_if_new((Replicated, Replica { updated_at }));
    }
}

/// Despawns a predicted spawn that the server has not brought into view.
pub(crate) fn leave_if_unknown(world: &mut World, id: NetId) {
    let session = world.resource::<ClientSession>();
    if !session.inbox.knows(id) && !session.journey.carried.contains_key(&id) {
        leave(world, vec![id]);
    }
}

/// Spawns for an action, or undoes that. What an action despawns is only disabled, since a
/// prediction may be wrong; the server's removal of it follows.
fn set_existence(world: &mut World, id: NetId, exists: bool) {
    if exists {
        let entity = embody(world, id);
        world.entity_mut(entity).remove_recursive::<Children, Disabled>();
    } else if let Some(entity) = replica(world, id) {
        world.entity_mut(entity).insert_recursive::<Children>(Disabled);
    }
}

/// Despawns replicas that leave together, such as a hierarchy.
pub(super) fn leave(world: &mut World, ids: Vec<NetId>) {
    if ids.is_empty() {
        return;
    }
    let registry = world.resource::<Registry>().clone();
    let gone: BTreeSet<_> = ids.iter().copied().collect();
    let mut referrers: BTreeSet<Key> =
        ids.iter().flat_map(|id| references::referrers(world, *id)).collect();
    // The game writes these itself, so what they refer to is not on record.
    referrers.extend(world.resource::<ClientSession>().grants.keys());
    // Read while the entities that they name still have their ids.
    let rewrite = |key: Key| {
        let component = registry.component(key.1);
        let value = component.capture_bytes(world, holder(world, key)?)?;
        let mut names_one = false;
        let note = |id| {
            names_one |= gone.contains(&id);
            Entity::PLACEHOLDER
        };
        component.read(&value, note).ok()?;
        names_one.then_some(Write { key, value: Some(value) })
    };
    let rewrites: Vec<_> =
        referrers.into_iter().filter(|key| !gone.contains(&key.0)).filter_map(rewrite).collect();

    let entities: Vec<_> =
        ids.iter().filter_map(|id| world.resource_mut::<NetIds>().take_replica(*id)).collect();
    // Moved to stand-ins before the despawns, which would take related entities with them.
    rewrites.iter().for_each(|rewrite| write(world, rewrite));
    entities.into_iter().for_each(|entity| despawn(world, entity));
    for id in ids {
        let mut session = world.resource_mut::<ClientSession>();
        session.actions.queue.forget(id);
        session.actions.provisional.forget(id);
        session.grants.forget(id);
        references::keys_of(world, id)
            .into_iter()
            .for_each(|key| references::set_targets(world, key, Vec::new()));
    }
}

fn apply_values(world: &mut World, id: NetId, mut values: Values) {
    // A grant's epochs speak of the values that come with them, so it goes last.
    let grant = values.iter().position(|(kind, _)| *kind == GRANT).map(|at| values.remove(at));
    for (kind, value) in values {
        let write = Write { key: (id, kind), value };
        let mut session = world.resource_mut::<ClientSession>();
        if !session.actions.provisional.lets_through(&write) {
            continue;
        }
        if session.grants.lets_through(&write) {
            show(world, write);
        } else {
            session.actions.queue.handle_write(write);
        }
    }
    if let Some((_, value)) = grant {
        grant::apply_grant(world, id, value.as_deref());
    }
}

/// Puts a value from the server into the world, unless a prediction stands in its place.
pub(crate) fn show(world: &mut World, value: Write) {
    if let Some(shown) = world.resource_mut::<ClientSession>().actions.queue.handle_write(value) {
        write(world, &shown);
    }
}

/// The replica with this id, unless the game has despawned it.
pub(crate) fn replica(world: &World, id: NetId) -> Option<Entity> {
    world.resource::<NetIds>().find(id)
}

fn holder(world: &World, (id, kind): Key) -> Option<Entity> {
    if world.resource::<Registry>().component(kind).is_resource {
        Some(NO_ENTITY)
    } else {
        replica(world, id)
    }
}

/// Puts a value into the client's world.
pub(crate) fn write(world: &mut World, write: &Write) {
    if write.key.1 == EXISTS {
        return set_existence(world, write.key.0, write.value.is_some());
    }
    let Some(entity) = holder(world, write.key) else { return };
    let registry = world.resource::<Registry>().clone();
    let component = registry.component(write.key.1);
    let mut targets = Vec::new();
    let value = write.value.as_deref().map(|bytes| {
        component.read(bytes, |id| {
            targets.push(id);
            references::resolve(world, id)
        })
    });
    let archetype = |world: &World| Some(world.get_entity(entity).ok()?.archetype().id());
    let before = archetype(world);
    match value.transpose() {
        Ok(value) => component.write(world, entity, value),
        Err(error) => return error.on(entity).report(world),
    }
    references::set_targets(world, write.key, targets);
    if let Some(before) = before.filter(|before| Some(*before) != archetype(world)) {
        undo_requirements(world, entity, write.key, before);
    }
}

/// Inserting a component also inserts those that it requires, although the master may have had them
/// removed, or they may be hidden from this client.
fn undo_requirements(world: &mut World, entity: Entity, (id, kind): Key, before: ArchetypeId) {
    let registry = world.resource::<Registry>().clone();
    let components = world.components();
    let inserted =
        components.get_id(registry.component(kind).type_id).and_then(|id| components.get_info(id));
    let required = inserted.into_iter().flat_map(|info| info.required_components().iter_ids());
    let added = required.filter(|required| !world.archetypes()[before].contains(*required));
    let kinds =
        added.filter_map(|added| registry.kind_by_id(components.get_info(added)?.type_id()?));
    let inbox = &world.resource::<ClientSession>().inbox;
    for kind in kinds.filter(|kind| !inbox.has((id, *kind))).collect::<Vec<_>>() {
        registry.component(kind).write(world, entity, None);
    }
}
