//! [Fetches](ambit_core::cache) what a frame's actions are likely to read, before the first of them runs.
//!
//! An action reads some forty places in memory, one after another. Nearly all belong to its client or to its actor.

use std::ops::Range;

use ambit_core::cache;
use bevy::{
    ecs::{change_detection::Tick, entity::EntityLocation, storage::TableId},
    prelude::*,
};
use smallvec::SmallVec;

use crate::{
    connection::server::handlers::Requesters,
    replication::{
        components::{Controls, MasterRow, MasterTable},
        server::view::ClientView,
    },
    shared::ids::{NetId, NetIds},
};

/// With more, the first would have left the caches again.
const MOST_CLIENTS: usize = 1_024;

pub(super) fn prefetch_requesters(
    world: &World,
    requesters: Res<Requesters>,
    clients: Query<(&ClientView, &Controls)>,
    rows: Query<(&MasterRow, &NetId)>,
    ids: Res<NetIds>,
    masters: Res<MasterTable>,
) {
    let mut columns = Columns::default();
    for batch in requesters.0.chunks(cache::BATCH).take(MOST_CLIENTS / cache::BATCH) {
        for &client in batch {
            columns.prefetch(world, client);
        }
        let actors = || clients.iter_many(batch).filter_map(|(_, controls)| controls.iter().next());
        actors().for_each(|actor| columns.prefetch(world, actor));
        for (view, _) in clients.iter_many(batch) {
            view.prefetch_own();
        }
        let actors_rows = rows.iter_many(actors()).map(|(master, _)| master.row);
        masters.prefetch(&SmallVec::<[_; cache::BATCH]>::from_iter(actors_rows));
        // A map cannot be asked where it keeps a key, but these lookups overlap too.
        std::hint::black_box(rows.iter_many(actors()).filter_map(|(_, id)| ids.entity(*id)).max());
    }
}

/// Where the columns of the tables met so far begin. Clients share a few tables, and so do their actors.
#[derive(Default)]
struct Columns {
    tables: SmallVec<[(TableId, Range<usize>); 4]>,
    /// The address of each column, and the size of an item. Change ticks have columns of their own.
    columns: SmallVec<[(*const u8, usize); 64]>,
}

impl Columns {
    /// Starts fetching an entity's row.
    fn prefetch(&mut self, world: &World, entity: Entity) {
        let Ok(location) = world.entities().get_spawned(entity) else { return };
        let known = self.tables.iter().find(|(table, _)| *table == location.table_id);
        let range = match known {
            Some((_, range)) => range.clone(),
            None => self.add_table(world, entity, location),
        };
        for &(start, size) in &self.columns[range] {
            cache::prefetch_bytes(start.wrapping_add(location.table_row.index() * size), size);
        }
    }

    fn add_table(
        &mut self,
        world: &World,
        entity: Entity,
        location: EntityLocation,
    ) -> Range<usize> {
        let (first, entity) = (self.columns.len(), world.entity(entity));
        let table = &world.storages().tables[location.table_id];
        let mut add = |item: *const u8, size: usize| {
            self.columns.push((item.wrapping_sub(location.table_row.index() * size), size));
        };
        for component in entity.archetype().table_components() {
            let size =
                world.components().get_info(component).map_or(0, |info| info.layout().size());
            if size > 0
                && let Ok(value) = entity.get_by_id(component)
                && let Some(tick) = table.get_changed_tick(component, location.table_row)
            {
                add(value.as_ptr(), size);
                add(tick.get().cast(), size_of::<Tick>());
            }
        }
        self.tables.push((location.table_id, first..self.columns.len()));
        first..self.columns.len()
    }
}
