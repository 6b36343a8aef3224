//! What has changed since the last cut, and the batch that stores it.

pub(crate) mod bad_values;

use std::collections::{BTreeMap, BTreeSet};

use bevy::{platform::collections::HashSet, prelude::*};
use bevy_ambit::{Level, NetId, border::Foreign, journal::Journal};

use crate::{
    Persistent, StoreError,
    format::{Batch, ENTITY, GLOBAL, Row},
    registry::{NO_ENTITY, Types},
};

/// Exists while a store is open. It holds no values, and nothing for an entity that came and went
/// between two cuts, so it is never larger than the world however long the disk takes.
#[derive(Resource, Default)]
pub(crate) struct Changes {
    /// The ids that the store has, or has been sent.
    pub stored: HashSet<u64>,
    /// Persistent entities that it does not have yet.
    pub fresh: BTreeSet<Entity>,
    /// By the index of the type.
    pub dirty: BTreeSet<(Entity, usize)>,
    pub despawned: Vec<u64>,
    /// Values that were stored while they named entities with no id, which may get one.
    pub unresolved: BTreeMap<(Entity, usize), Vec<Entity>>,
    /// Each type's level, by its index.
    pub levels: Vec<Level>,
    /// Whether another server of a cluster stores the resources.
    pub leaves_resources: bool,
    /// The records of shapes that the store lacks.
    pub shapes: Vec<Row>,
    /// The values that the last cut had to leave out.
    pub unwritable: BTreeMap<(Entity, usize), StoreError>,
}

pub(crate) fn plugin(app: &mut App) {
    app.add_observer(note_arrival).add_observer(note_departure).add_plugins(bad_values::plugin);
}

type Masters<'w, 's> = Query<
    'w,
    's,
    &'static NetId,
    (With<Persistent>, Without<Foreign>, Allow<bevy::ecs::entity_disabling::Disabled>),
>;

fn note_arrival(
    add: On<Add, (Persistent, NetId)>,
    masters: Masters,
    mut changes: If<ResMut<Changes>>,
    mut journal: If<ResMut<Journal>>,
) {
    if masters.get(add.entity).is_ok_and(|id| !changes.stored.contains(&id.to_bits())) {
        changes.fresh.insert(add.entity);
        journal.hasten();
    }
}

fn note_departure(
    removal: On<Remove, (Persistent, NetId)>,
    masters: Masters,
    mut changes: If<ResMut<Changes>>,
    mut journal: If<ResMut<Journal>>,
) {
    let Ok(id) = masters.get(removal.entity).map(|id| id.to_bits()) else { return };
    changes.fresh.remove(&removal.entity);
    if changes.stored.remove(&id) {
        changes.despawned.push(id);
        journal.hasten();
    }
}

pub(crate) fn watch_removals<B: Bundle>(app: &mut App, index: usize) {
    app.add_observer(
        move |removal: On<Remove, B>,
              masters: Masters,
              mut changes: If<ResMut<Changes>>,
              mut journal: If<ResMut<Journal>>| {
            if masters.get(removal.entity).is_ok_and(|id| changes.stored.contains(&id.to_bits())) {
                changes.dirty.insert((removal.entity, index));
                journal.note(changes.levels[index].min(Level::High));
            }
        },
    );
}

/// Notes the changes to each type whose level is at least `least`.
pub(crate) fn gather(world: &mut World, least: Level) {
    for (index, stored) in world.resource::<Types>().clone().iter().enumerate() {
        let level = world.resource::<Changes>().levels[index];
        if level < least {
            continue;
        }
        let changed =
            world.run_system(stored.changed).expect("it was registered, and needs no resource");
        if !changed.is_empty() {
            // Only an action has parties to wait for it.
            world.resource_mut::<Journal>().note(level.min(Level::High));
        }
        world.resource_scope(|world, mut changes: Mut<Changes>| {
            let Changes { stored, dirty, .. } = &mut *changes;
            let is_stored = |entity: &Entity| {
                world.get::<NetId>(*entity).is_none_or(|id| stored.contains(&id.to_bits()))
            };
            dirty.extend(changed.into_iter().filter(is_stored).map(|entity| (entity, index)));
        });
    }
}

fn note_resolved(world: &mut World) {
    world.resource_scope(|world, mut changes: Mut<Changes>| {
        let Changes { unresolved, dirty, .. } = &mut *changes;
        let exists = |entity: &Entity| world.get_entity(*entity).is_ok();
        unresolved.retain(|value, targets| {
            let is_resolved = targets.iter().any(|target| world.get::<NetId>(*target).is_some());
            dirty.extend(is_resolved.then_some(*value));
            !is_resolved && (value.0 == NO_ENTITY || exists(&value.0)) && targets.iter().any(exists)
        });
    });
}

/// Encodes every change. One that cannot be is left out, and stays for the next try.
pub(crate) fn take_batch(world: &mut World) -> Batch {
    gather(world, Level::Low);
    note_resolved(world);
    bad_values::forget_replaced(world);
    let (changes, types) = (world.resource::<Changes>(), world.resource::<Types>());
    let id_of = |entity| match entity {
        _ if entity == NO_ENTITY => (!changes.leaves_resources).then_some(GLOBAL),
        _ if world.get::<Foreign>(entity).is_some() => None,
        _ => world.get::<Persistent>(entity).and(world.get::<NetId>(entity)).map(|id| id.to_bits()),
    };
    let is_wanted =
        |index: &usize| !types[*index].is_resource && changes.levels[*index] > Level::None;
    let whole = changes
        .fresh
        .iter()
        .flat_map(|entity| (0..types.len()).filter(is_wanted).map(|index| (*entity, index, true)));
    let parts = changes.dirty.iter().filter(|(entity, _)| !changes.fresh.contains(entity));

    let (mut batch, mut unresolved) = (Batch::default(), Vec::new());
    let mut failed = BTreeMap::new();
    for (entity, index, is_fresh) in
        whole.chain(parts.map(|&(entity, index)| (entity, index, false)))
    {
        let (Some(id), stored) = (id_of(entity), &types[index]) else { continue };
        match (stored.capture)(world, entity) {
            Ok(Some(payload)) => {
                batch.rows.push(Row::new(id, &stored.name, &payload));
                if !payload.nameless.is_empty() {
                    unresolved.push(((entity, index), payload.nameless));
                }
            }
            Ok(None) if is_fresh => {}
            Ok(None) => batch.removed.push((id, stored.name.clone())),
            Err(cause) => {
                failed.insert((entity, index), bad_values::unwritable(stored, entity, cause));
            }
        }
    }
    let fresh = Vec::from_iter(changes.fresh.iter().filter_map(|entity| id_of(*entity)));
    batch.rows.extend(fresh.iter().map(|id| Row::mark(*id, ENTITY)));

    let mut changes = world.resource_mut::<Changes>();
    changes.stored.extend(fresh);
    changes.unresolved.extend(unresolved);
    (changes.fresh, changes.dirty) = default();
    batch.despawned = std::mem::take(&mut changes.despawned);
    batch.rows.append(&mut changes.shapes);
    bad_values::note_unwritable(world, failed);
    batch
}
