//! Applies the server's changes to the client's world.

use std::collections::BTreeSet;

use ambit_core::{
    Key, NetId, Write,
    inbox::{Change, Values},
};
use bevy::{ecs::archetype::ArchetypeId, prelude::*};

use super::{ClientSession, despawn, references};
use crate::{
    Motion, NetIds, OutOfView, Replica, Replicated, WorldClock, grant,
    registry::{GRANT, NO_ENTITY, RESOURCE, Registry},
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
    if values.iter().any(|(kind, _)| *kind == RESOURCE) {
        return apply_values(world, id, values);
    }
    let stand_in = world.resource_mut::<ClientSession>().references.stand_ins.remove(&id);
    let entity = match stand_in.and_then(|stand_in| world.get_entity_mut(stand_in).ok()) {
        Some(mut stand_in) => stand_in.remove::<OutOfView>().insert(crate::NetId(id)).id(),
        None => world.spawn(crate::NetId(id)).id(),
    };
    // A game's components may require a position; the true one should be there first.
    let motion = world.resource::<Registry>().kind_of::<Motion>();
    values.sort_by_key(|(kind, _)| Some(*kind) != motion);
    apply_values(world, id, values);
    let updated_at = world.resource::<WorldClock>().now();
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        entity.insert((Replicated, Replica { updated_at }));
    }
}

/// Despawns replicas that leave together, such as a hierarchy.
fn leave(world: &mut World, ids: Vec<NetId>) {
    let registry = world.resource::<Registry>().clone();
    let gone: BTreeSet<_> = ids.iter().copied().collect();
    let referrers: BTreeSet<Key> =
        ids.iter().flat_map(|id| references::referrers(world, *id)).collect();
    // Read while the entities that they name still have their ids.
    let rewrites: Vec<_> = (referrers.into_iter().filter(|key| !gone.contains(&key.0)))
        .filter_map(|key| {
            let value = registry.component(key.1).capture_bytes(world, holder(world, key)?)?;
            Some(Write { key, value: Some(value) })
        })
        .collect();

    let entities: Vec<_> =
        ids.iter().filter_map(|id| world.resource_mut::<NetIds>().take_replica(*id)).collect();
    // Moved to stand-ins before the despawns, which would take related entities with them.
    rewrites.iter().for_each(|rewrite| write(world, rewrite));
    entities.into_iter().for_each(|entity| despawn(world, entity));
    for id in ids {
        let mut session = world.resource_mut::<ClientSession>();
        session.queue.forget(id);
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
        if session.grants.lets_through(&write) {
            show(world, write);
        } else {
            session.queue.handle_write(write);
        }
    }
    if let Some((_, value)) = grant {
        grant::apply_grant(world, id, value.as_deref());
    }
}

/// Puts a value from the server into the world, unless a prediction stands in its place.
pub(crate) fn show(world: &mut World, value: Write) {
    if let Some(shown) = world.resource_mut::<ClientSession>().queue.handle_write(value) {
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
        Err(error) => return error.report(world),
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
