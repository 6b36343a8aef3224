//! Applies the server's changes to the client's world.

mod departures;

use ambit_core::{
    Key, Kind, NetId, Write,
    inbox::{Change, Values},
};
use bevy::{
    ecs::{archetype::ArchetypeId, entity_disabling::Disabled},
    prelude::*,
};
use smallvec::SmallVec;

pub(crate) use self::departures::leave_if_unknown;
pub(super) use self::departures::{announce_session_end, leave};
use super::{ClientSession, references};
use crate::{
    NetIds, OutOfView, Replica, Replicated, WorldClock, grant,
    hierarchy::descendants,
    insertion,
    registry::{EXISTS, GRANT, NO_ENTITY, PARENT, RESOURCE, Registry},
    replica_writes::{Shown, note_shown},
};

pub(super) fn apply_changes(world: &mut World) {
    let mut changes = world.resource_mut::<ClientSession>().inbox.take_changes();
    departures::drop_repeated_despawns(world, &mut changes);
    for change in changes {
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
            Change::Leave(id, cause) => departures::begin(world, id, cause),
        }
    }
    departures::finish(world);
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
    departures::make_way_for(world, id);
    embody(world, id);
    // A predicted spawn can come into view ahead of its outcome, and no rollback may undo it then.
    let exists = Write { key: (id, EXISTS), value: Some(Vec::new()) };
    world.resource_mut::<ClientSession>().actions.queue.handle_write(exists);
    let had = world.resource_mut::<ClientSession>().journey.carried.remove(&id).unwrap_or_default();
    let lost = Vec::from_iter(had.into_iter().filter(|kind| values.iter().all(|it| it.0 != *kind)));
    values.extend(lost.into_iter().map(|kind| (kind, None)));
    apply_values(world, id, values);
    finish_entering(world, id);
}

/// The entity for an id that is coming into view. It may be there already, as a predicted spawn.
fn embody(world: &mut World, id: NetId) -> Entity {
    replica(world, id).unwrap_or_else(|| {
        let stand_in = world.resource_mut::<ClientSession>().references.stand_ins.remove(&id);
        let identity = (crate::NetId(id), Shown::default());
        match stand_in.and_then(|stand_in| world.get_entity_mut(stand_in).ok()) {
            Some(mut stand_in) => stand_in.remove::<OutOfView>().insert(identity).id(),
            None => world.spawn(identity).id(),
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

fn apply_values(world: &mut World, id: NetId, mut values: Values) {
    // A grant's epochs speak of the values that come with them, so it goes last.
    let grant = values.iter().position(|(kind, _)| *kind == GRANT).map(|at| values.remove(at));
    let session = world.resource_mut::<ClientSession>().into_inner();
    let mut shown = SmallVec::<[Write; 4]>::new();
    for (kind, value) in values {
        let write = Write { key: (id, kind), value };
        if session.actions.provisional.lets_through(&write) {
            let is_granted = !session.grants.lets_through(&write);
            shown.extend(session.actions.queue.handle_write(write).filter(|_| !is_granted));
        }
    }
    write(world, &shown);
    if let Some((_, value)) = grant {
        grant::apply_grant(world, id, value.as_deref());
    }
}

/// Puts values from the server into the world, except where a prediction stands in their place.
pub(crate) fn show(world: &mut World, values: Vec<Write>) {
    let queue = &mut world.resource_mut::<ClientSession>().into_inner().actions.queue;
    let shown: Vec<_> = values.into_iter().filter_map(|value| queue.handle_write(value)).collect();
    write(world, &shown);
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

/// Puts values into the client's world. Those of one entity must be side by side, and go in together.
pub(crate) fn write(world: &mut World, writes: &[Write]) {
    for writes in writes.chunk_by(|a, b| a.key.0 == b.key.0) {
        let id = writes[0].key.0;
        let existence = writes.iter().rfind(|write| write.key.1 == EXISTS);
        let exists = existence.map(|write| write.value.is_some());
        if exists == Some(true) {
            let entity = embody(world, id);
            world
                .entity_mut(entity)
                .remove_recursive::<Children, (Disabled, DisabledWithAncestor)>();
        }
        write_components(world, writes);
        // What an action despawns is only disabled, since a prediction may be wrong. The server's
        // removal of it follows.
        if exists == Some(false)
            && let Some(entity) = replica(world, id)
        {
            world.entity_mut(entity).insert_recursive::<Children>(Disabled);
            for below in descendants(world, entity, |_| true).into_iter().skip(1) {
                world.entity_mut(below).insert(DisabledWithAncestor);
            }
        }
        // The server has taken it out from under what was despawned.
        if writes.iter().any(|write| write.key.1 == PARENT)
            && let Some(entity) = replica(world, id)
            && world.get::<DisabledWithAncestor>(entity).is_some()
            && !is_under_disabled(world, entity)
        {
            world
                .entity_mut(entity)
                .remove_recursive::<Children, (Disabled, DisabledWithAncestor)>();
        }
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
    let mut all_targets = SmallVec::<[_; 4]>::new();
    for write in writes.iter().filter(|write| write.key.1 != EXISTS) {
        let Some(entity) = holder(world, write.key) else { continue };
        let component = registry.component(write.key.1);
        let mut targets = Vec::new();
        let value = write.value.as_deref().map(|bytes| {
            component.read(bytes, |id| {
                targets.push(id);
                references::resolve(world, id)
            })
        });
        match value.transpose() {
            Ok(value) if component.is_resource => component.write(world, entity, value),
            Ok(value) => {
                note_shown(world, entity, write, value.as_deref());
                values.push((write.key.1, value));
            }
            Err(error) => {
                error.on(entity).report(world);
                continue;
            }
        }
        all_targets.push((write.key, targets));
    }
    if let Some(entity) = replica(world, writes[0].key.0).filter(|_| !values.is_empty()) {
        let before = world.entity(entity).archetype().id();
        let removes = values.iter().any(|(_, value)| value.is_none());
        insertion::write_together(world, entity, values);
        // A requirement can bring back what has just been removed, and so restore the archetype.
        if world.get_entity(entity).is_ok_and(|now| removes || now.archetype().id() != before) {
            undo_requirements(world, entity, writes, before);
        }
    }
    references::set_targets(world, all_targets);
}

/// Inserting a component also inserts those that it requires, although the master may have had them
/// removed, or they may be hidden from this client.
fn undo_requirements(world: &mut World, entity: Entity, writes: &[Write], before: ArchetypeId) {
    let registry = world.resource::<Registry>().clone();
    let components = world.components();
    let inbox = &world.resource::<ClientSession>().inbox;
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
    for kind in unwanted {
        registry.component(kind).write(world, entity, None);
    }
}
