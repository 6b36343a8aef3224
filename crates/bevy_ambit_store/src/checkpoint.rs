//! Encodes what has changed into the batch of rows that a checkpoint commits.

use std::collections::BTreeMap;

use bevy::{ecs::entity::EntityHashMap, prelude::*};
use bevy_ambit::{Level, NetId, sharding::Foreign};

use crate::{
    bad_values,
    changes::{self, Changes, ValueKey},
    entities::{Persistent, stored_id},
    error::StoreError,
    format::{Batch, ENTITY, GLOBAL, Row, names},
    hierarchy::drop_needless_last_places,
    queries::with_query_all,
    registry::{NO_ENTITY, StoredTypes},
};

/// Encodes every change. A value that cannot be encoded is left out, and stays dirty for the next try.
pub(crate) fn take_batch(world: &mut World) -> Batch {
    drop_needless_last_places(world);
    changes::collect(world, Level::Low);
    mark_resolved_references(world);
    mark_moves_under_unstored(world);
    world.run_system_cached(bad_values::forget_replaced).expect("a store is open");
    let Encoded { mut batch, added, unresolved, failed } = encode_changes(world);

    let mut changes = world.resource_mut::<Changes>();
    changes.forget_loaded(&batch);
    changes.stored.extend(added);
    changes.unresolved.extend(unresolved);
    changes.added.clear();
    changes.dirty.clear();
    batch.despawned = std::mem::take(&mut changes.despawned);
    batch.rows.append(&mut changes.shapes);
    bad_values::note_unwritable(world, failed);
    batch
}

/// Logs a checkpoint that is about to be committed.
pub(crate) fn log(checkpoint: u64, batch: &Batch) {
    debug!(
        checkpoint,
        written = batch.rows.len(),
        removed = batch.removed.len(),
        despawned = batch.despawned.len(),
        "took a checkpoint"
    );
}

#[derive(Default)]
struct Encoded {
    batch: Batch,
    /// The ids of the entities that are stored for the first time.
    added: Vec<u64>,
    /// The values that name entities with no id, each with those entities.
    unresolved: Vec<(ValueKey, Vec<Entity>)>,
    failed: BTreeMap<ValueKey, StoreError>,
}

fn encode_changes(world: &World) -> Encoded {
    let changes = world.resource::<Changes>();
    let types = world.resource::<StoredTypes>();
    let id_of = |entity| {
        if entity == NO_ENTITY {
            (!changes.skips_resources).then_some(GLOBAL)
        } else if world.get::<Foreign>(entity).is_some() {
            None
        } else {
            stored_id(world, entity)
        }
    };
    let is_stored_component =
        |index: &usize| !types[*index].is_resource && changes.levels[*index] > Level::None;
    let of_added = changes.added.iter().flat_map(|entity| {
        (0..types.len()).filter(is_stored_component).map(|index| (*entity, index, true))
    });
    let dirty = changes.dirty.iter().filter(|(entity, _)| !changes.added.contains(entity));
    let dirty = dirty.map(|&(entity, index)| (entity, index, false));

    let mut encoded = Encoded::default();
    for (entity, index, is_added) in of_added.chain(dirty) {
        let Some(id) = id_of(entity) else { continue };
        let stored = &types[index];
        let name = &stored.name;
        match (stored.capture)(world, entity) {
            Ok(Some(payload)) if payload.is_only_in_store() => {}
            Ok(Some(payload)) => {
                if is_added || !changes.is_as_loaded(id, index, &payload) {
                    trace!(id = %NetId::from_bits(id), ?entity, row = name, "writing a value");
                    encoded.batch.rows.push(Row::new(id, name, &payload));
                }
                if !payload.unresolved.is_empty() {
                    encoded.unresolved.push(((entity, index), payload.unresolved));
                }
            }
            Ok(None) if is_added => {}
            Ok(None) => {
                trace!(id = %NetId::from_bits(id), ?entity, row = name, "deleting a value");
                encoded.batch.removed.push((id, name.clone()));
            }
            Err(cause) => {
                let error = bad_values::unwritable(stored, entity, cause);
                encoded.failed.insert((entity, index), error);
            }
        }
    }
    encoded.added.extend(changes.added.iter().filter_map(|entity| id_of(*entity)));
    encoded.batch.rows.extend(encoded.added.iter().map(|id| Row::marker(*id, ENTITY)));
    encoded
}

/// Marks as dirty the values that name an entity which has got an id since they were stored.
fn mark_resolved_references(world: &mut World) {
    world.resource_scope(|world, mut changes: Mut<Changes>| {
        let Changes { unresolved, dirty, .. } = &mut *changes;
        let exists = |entity: &Entity| world.get_entity(*entity).is_ok();
        unresolved.retain(|&(holder, index), targets| {
            if targets.iter().any(|target| world.get::<NetId>(*target).is_some()) {
                dirty.insert((holder, index));
                return false;
            }
            (holder == NO_ENTITY || exists(&holder)) && targets.iter().any(exists)
        });
    });
}

/// Where an entity is stored depends on its unstored ancestors, whose changes nothing else notes.
fn mark_moves_under_unstored(world: &mut World) {
    let entities = with_query_all::<(Entity, &ChildOf), (With<Persistent>, Without<Foreign>), _>(
        world,
        |world, children| {
            let is_stored_here = |entity| {
                world.get::<Persistent>(entity).is_some() && world.get::<Foreign>(entity).is_none()
            };
            let under_unstored =
                children.iter(world).filter(|(_, child)| !is_stored_here(child.parent()));
            Vec::from_iter(under_unstored.map(|(entity, _)| entity))
        },
    );
    let types = world.resource::<StoredTypes>().clone();
    let indices =
        [names::POSITION, names::PARENT, names::LAST_PLACE].map(|name| types.index_of(name));
    let describe = |entity| {
        let fingerprint = |index: Option<usize>| {
            Some((types[index?].capture)(world, entity).ok()??.fingerprint())
        };
        (entity, indices.map(fingerprint))
    };
    let now = EntityHashMap::from_iter(entities.into_iter().map(describe));

    let Changes { under_unstored, dirty, .. } = world.resource_mut::<Changes>().into_inner();
    let before = std::mem::replace(under_unstored, now);
    for entity in before.keys().chain(under_unstored.keys()) {
        if before.get(entity) != under_unstored.get(entity) {
            dirty.extend(indices.iter().flatten().map(|index| (*entity, *index)));
        }
    }
}
