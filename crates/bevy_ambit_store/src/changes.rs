//! Tracks what has changed since the last checkpoint.

use std::collections::{BTreeMap, BTreeSet};

use bevy::{
    ecs::entity::EntityHashMap,
    platform::collections::{HashMap, HashSet},
    prelude::*,
};
use bevy_ambit::{
    Level, NetId, disabling::including_disabled, durability::Journal, sharding::Foreign,
};

use crate::{
    entities::Persistent,
    error::StoreError,
    format::{Batch, Payload, Row, RowEdits},
    registry::StoredTypes,
};

/// Names one stored value: its entity, and the index of its type.
pub(crate) type ValueKey = (Entity, usize);

/// Exists while a store is open. It holds no values, and nothing for an entity that came and went
/// between two checkpoints, so it is never larger than the world however long the disk takes.
#[derive(Resource, Default)]
pub(crate) struct Changes {
    /// The ids that the store has, or has been sent.
    pub stored: HashSet<u64>,
    /// Persistent entities that the store does not have yet.
    pub added: BTreeSet<Entity>,
    /// The values that have changed.
    pub dirty: BTreeSet<ValueKey>,
    /// The ids whose rows must be deleted.
    pub despawned: Vec<u64>,
    /// Values that were stored while they named entities with no id, which may get one.
    pub unresolved: BTreeMap<ValueKey, Vec<Entity>>,
    /// Each type's level, by its index.
    pub levels: Vec<Level>,
    /// Whether another server of a cluster stores the resources.
    pub skips_resources: bool,
    /// The records of shapes that the store lacks.
    pub shapes: Vec<Row>,
    /// The values that the last checkpoint had to leave out.
    pub unwritable: BTreeMap<ValueKey, StoreError>,
    /// For a few checkpoints after an entity is loaded: the index and the fingerprint of each of its values.
    /// Putting those in the world counts as a change, which need not be written.
    pub loaded: HashMap<u64, Vec<(usize, u64)>>,
    pub checkpoints_since_loading: u32,
    /// The edits that undo uncommitted actions, which loading has found.
    pub repairs: RowEdits,
    /// Of each entity whose parent this server does not store: fingerprints of where it was last stored.
    pub under_unstored: EntityHashMap<[Option<u64>; 3]>,
}

/// For how many checkpoints [`Changes::loaded`] is kept. The first may come before any frame has run.
const CHECKPOINTS_TO_SETTLE: u32 = 3;

impl Changes {
    pub fn is_as_loaded(&self, id: u64, index: usize, payload: &Payload) -> bool {
        self.loaded.get(&id).is_some_and(|all| all.contains(&(index, payload.fingerprint())))
    }

    /// Drops the fingerprints that this batch makes out of date.
    pub fn forget_loaded(&mut self, batch: &Batch) {
        self.checkpoints_since_loading = self.checkpoints_since_loading.saturating_add(1);
        if self.checkpoints_since_loading >= CHECKPOINTS_TO_SETTLE {
            self.loaded = default();
            return;
        }
        let written = batch.rows.iter().map(|row| row.entity);
        for id in written.chain(batch.removed.iter().map(|(id, _)| *id)) {
            self.loaded.remove(&id);
        }
    }
}

pub(crate) fn track_spawns_and_despawns(app: &mut App) {
    including_disabled(app.world_mut(), |world| {
        world.add_observer(note_spawn);
        world.add_observer(note_despawn);
    });
}

type Masters<'w, 's> = Query<'w, 's, &'static NetId, (With<Persistent>, Without<Foreign>)>;

fn note_spawn(
    add: On<Add, (Persistent, NetId)>,
    masters: Masters,
    mut changes: If<ResMut<Changes>>,
    mut journal: If<ResMut<Journal>>,
) {
    if masters.get(add.entity).is_ok_and(|id| !changes.stored.contains(&id.to_bits())) {
        changes.added.insert(add.entity);
        journal.request_urgent_checkpoint();
    }
}

fn note_despawn(
    removal: On<Remove, (Persistent, NetId)>,
    masters: Masters,
    mut changes: If<ResMut<Changes>>,
    mut journal: If<ResMut<Journal>>,
) {
    let Ok(id) = masters.get(removal.entity).map(|id| id.to_bits()) else { return };
    changes.added.remove(&removal.entity);
    if changes.stored.remove(&id) {
        trace!(id = %NetId::from_bits(id), entity = ?removal.entity, "deleting an entity");
        changes.despawned.push(id);
        journal.request_urgent_checkpoint();
    }
}

/// Marks the type at `index` as dirty on each entity that loses any of the components `B`.
pub(crate) fn track_removals<B: Bundle>(app: &mut App, index: usize) {
    let note = move |removal: On<Remove, B>,
                     masters: Masters,
                     mut changes: If<ResMut<Changes>>,
                     mut journal: If<ResMut<Journal>>| {
        if masters.get(removal.entity).is_ok_and(|id| changes.stored.contains(&id.to_bits())) {
            changes.dirty.insert((removal.entity, index));
            journal.note(changes.levels[index].min(Level::High));
        }
    };
    including_disabled(app.world_mut(), |world| {
        world.add_observer(note);
    });
}

/// Notes the changes that bring the next checkpoint forward. The rest are found when it is taken.
pub(crate) fn collect_urgent(world: &mut World) {
    collect(world, Level::Medium);
}

/// Notes the changes to each type whose level is at least `least`.
pub(crate) fn collect(world: &mut World, least: Level) {
    for (index, stored) in world.resource::<StoredTypes>().clone().iter().enumerate() {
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
