//! [Fetches](ambit_core::cache) what a frame's actions are likely to read, before the first of them runs.
//!
//! An action reads some forty places in memory, one after another. Nearly all belong to its client or to its actor.

use ambit_core::cache;
use bevy::prelude::*;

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
    for batch in requesters.0.chunks(cache::BATCH).take(MOST_CLIENTS / cache::BATCH) {
        for &client in batch {
            prefetch_components(world, client);
        }
        let actors = || clients.iter_many(batch).filter_map(|(_, controls)| controls.iter().next());
        actors().for_each(|actor| prefetch_components(world, actor));
        for (view, _) in clients.iter_many(batch) {
            view.prefetch_own();
        }
        masters.prefetch(&Vec::from_iter(rows.iter_many(actors()).map(|(master, _)| master.row)));
        // A map cannot be asked where it keeps a key, but these lookups overlap too.
        std::hint::black_box(rows.iter_many(actors()).filter_map(|(_, id)| ids.entity(*id)).max());
    }
}

fn prefetch_components(world: &World, entity: Entity) {
    let Ok(location) = world.entities().get_spawned(entity) else { return };
    let table = &world.storages().tables[location.table_id];
    let entity = world.entity(entity);
    for &component in entity.archetype().components() {
        let size = world.components().get_info(component).map_or(0, |info| info.layout().size());
        if size > 0
            && let Ok(value) = entity.get_by_id(component)
        {
            cache::prefetch_bytes(value.as_ptr(), size);
            if let Some(tick) = table.get_changed_tick(component, location.table_row) {
                cache::prefetch(tick);
            }
        }
    }
}
