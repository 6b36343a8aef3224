//! What has changed since the last cut, and the batch that stores it.

pub(crate) mod bad_values;

use std::collections::{BTreeMap, BTreeSet};

use bevy::{
    ecs::entity::EntityHashMap,
    platform::collections::{HashMap, HashSet},
    prelude::*,
};
use bevy_ambit::{
    Level, NetId, border::Foreign, disabling::including_disabled, journal::Journal,
    queries::with_query_all,
};

use crate::{
    Persistent, StoreError, built_in,
    format::{Batch, ENTITY, GLOBAL, Payload, Row},
    hierarchy::drop_needless_last_places,
    position,
    registry::{NO_ENTITY, Types},
    rollback::Rows,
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
    /// For a few cuts after an entity is loaded: the index and the fingerprint of each of its values.
    /// Putting those in the world counts as a change, which need not be written.
    pub loaded: HashMap<u64, Vec<(usize, u64)>>,
    pub cuts_since_loading: u32,
    /// What loading has found wrong in the rows.
    pub repairs: Rows,
    /// Of each entity whose parent this server does not store: fingerprints of where it was last stored.
    pub under_unstored: EntityHashMap<[Option<u64>; 3]>,
}

/// The first cut may come before any frame has run.
const CUTS_TO_SETTLE: u32 = 3;

impl Changes {
    fn is_as_loaded(&self, id: u64, index: usize, payload: &Payload) -> bool {
        self.loaded.get(&id).is_some_and(|all| all.contains(&(index, payload.fingerprint())))
    }

    /// A batch has been taken.
    fn forget_loaded(&mut self, batch: &Batch) {
        self.cuts_since_loading = self.cuts_since_loading.saturating_add(1);
        if self.cuts_since_loading >= CUTS_TO_SETTLE {
            self.loaded = default();
            return;
        }
        let written = batch.rows.iter().map(|row| row.entity);
        for id in written.chain(batch.removed.iter().map(|row| row.0)) {
            self.loaded.remove(&id);
        }
    }
}

pub(crate) fn plugin(app: &mut App) {
    including_disabled(app.world_mut(), |world| {
        world.add_observer(note_arrival);
        world.add_observer(note_departure);
    });
    app.add_plugins(bad_values::plugin);
}

type Masters<'w, 's> = Query<'w, 's, &'static NetId, (With<Persistent>, Without<Foreign>)>;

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
    let note = move |removal: On<Remove, B>,
                     masters: Masters,
                     mut changes: If<ResMut<Changes>>,
                     mut journal: If<ResMut<Journal>>| {
        if masters.get(removal.entity).is_ok_and(|id| changes.stored.contains(&id.to_bits())) {
            changes.dirty.insert((removal.entity, index));
            journal.note(changes.levels[index].min(Level::High));
        }
    };
    including_disabled(app.world_mut(), |world| _ = world.add_observer(note));
}

/// Notes the changes to each type whose level is at least `least`.
pub(crate) fn gather(world: &mut World, least: Level) {
    for (index, stored) in world.resource::<Types>().clone().iter().enumerate() {
        let level = world.resource::<Changes>().levels[index];
        if level < least {
            continue;
        }
        let changed = stored.take_changed(world);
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

/// Where an entity is stored depends on its unstored ancestors, whose changes nothing else notes.
fn note_moves_under_unstored(world: &mut World) {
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
    let types = world.resource::<Types>().clone();
    let index_of = |name| types.iter().position(|stored| stored.name == name);
    let indices = [position::NAME, built_in::PARENT, built_in::LAST_PLACE].map(index_of);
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

/// Encodes every change. One that cannot be is left out, and stays for the next try.
pub(crate) fn take_batch(world: &mut World) -> Batch {
    drop_needless_last_places(world);
    gather(world, Level::Low);
    note_resolved(world);
    note_moves_under_unstored(world);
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
            Ok(Some(payload)) if payload.is_only_in_store() => {}
            Ok(Some(payload)) => {
                if is_fresh || !changes.is_as_loaded(id, index, &payload) {
                    batch.rows.push(Row::new(id, &stored.name, &payload));
                }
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
    changes.forget_loaded(&batch);
    changes.stored.extend(fresh);
    changes.unresolved.extend(unresolved);
    (changes.fresh, changes.dirty) = default();
    batch.despawned = std::mem::take(&mut changes.despawned);
    batch.rows.append(&mut changes.shapes);
    bad_values::note_unwritable(world, failed);
    batch
}
