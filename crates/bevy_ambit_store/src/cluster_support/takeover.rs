//! Taking over, from the store, what another server had.

use std::time::Duration;

use bevy::{
    platform::collections::{HashMap, HashSet},
    prelude::*,
};
use bevy_ambit::{
    Level, Motion, NetId, PlayerId, Replica,
    disabling::query_all,
    durability::call,
    durability::while_loading,
    sharding::{self, ServerId},
};

use super::{
    components::clear,
    shard::ShardStore,
    table::{Table, holder_row},
};
use crate::{
    backend::Select,
    changes::Changes,
    entities::{Persistent, insert, remove},
    error::StoreError,
    format::{FIRST_KEYSPACE, GLOBAL, HOLDER, Row, SESSIONS, names},
    parking::subtrees,
    players::Parked,
    recovery::{
        DecodedWorld,
        restoring::{Value, remove_required, restore_values},
    },
    registry::{LoadContext, NO_ENTITY, StoredTypes},
};

/// Says that a server of a cluster has been told to make the world, and has stored what it made.
const MADE: &str = "ambit.made";

/// What a server has taken over.
#[non_exhaustive]
pub struct AdoptedShard {
    /// Whether no world had ever been stored.
    pub is_new: bool,
    /// The masters that are now this server's.
    pub masters: Vec<Entity>,
    /// The players whose sessions came with them.
    pub sessions: Vec<PlayerId>,
}

/// The stored masters of a server that is gone, or those of no server.
pub struct OrphanedShard {
    rows: Vec<Row>,
    has_resources: bool,
    place: String,
}

impl Table {
    /// The masters that `server` has, and the resources if it `led`.
    pub fn shard_of(&self, server: ServerId, led: bool) -> Result<OrphanedShard, StoreError> {
        let rows = self.with(|backend| {
            let held = backend.select(Select::Holder(&holder_row(server)))?;
            let ids = [GLOBAL].into_iter().chain(held.iter().map(|row| row.entity));
            backend.select(Select::Entities(&Vec::from_iter(ids)))
        })?;
        Ok(OrphanedShard { rows, has_resources: led, place: self.place.clone() })
    }

    /// The resources, the sessions, and the masters that no server from `first` on has.
    pub fn shard_before(&self, first: ServerId) -> Result<OrphanedShard, StoreError> {
        let mut rows = self.with(|backend| backend.select(Select::All))?;
        let is_recent = |row: &&Row| {
            let holder = row.name.strip_prefix(HOLDER).and_then(|number| number.parse().ok());
            holder.is_some_and(|number| ServerId(number) >= first)
        };
        let taken = HashSet::<u64>::from_iter(rows.iter().filter(is_recent).map(|row| row.entity));
        let is_wanted = |id| id == SESSIONS || (id < FIRST_KEYSPACE && !taken.contains(&id));
        rows.retain(|row| is_wanted(row.entity));
        Ok(OrphanedShard { rows, has_resources: true, place: self.place.clone() })
    }
}

impl OrphanedShard {
    /// Makes the masters this server's, with its next checkpoint. `time` is the world time of the
    /// checkpoint in which they were last stored.
    pub fn adopt(
        self,
        world: &mut World,
        from: ServerId,
        time: Option<Duration>,
    ) -> Result<AdoptedShard, StoreError> {
        let holders = self.rows.iter().filter(|row| row.name.starts_with(HOLDER));
        let holders = Vec::from_iter(holders.map(|row| (row.entity, row.name.clone())));
        let is_made = self.rows.iter().any(|row| (row.entity, &row.name[..]) == (GLOBAL, MADE));
        // No server has the number zero, which stands for whoever stored the world before.
        let read = if from == ServerId(0) { DecodedWorld::strict } else { DecodedWorld::lenient };
        let decoded = read(self.rows, world).map_err(|fault| fault.into_open_error(self.place))?;
        let is_new = decoded.is_new() && !is_made;
        debug!(%from, entities = decoded.entities.len(), "loading an orphaned shard");
        let stored_time =
            decoded.header.map(|(_, header)| Duration::from_micros(header.time_micros));

        let embody =
            |id: &u64| Some((*id, sharding::spawn_replica(world, NetId::from_bits(*id), from)?));
        let entities: HashMap<_, _> = decoded.entities.iter().filter_map(embody).collect();
        let referents = decoded.referents.iter().filter(|id| **id != GLOBAL);
        let others = referents
            .map(|id| (*id, sharding::resolve_reference(world, NetId::from_bits(*id))))
            .collect();
        let context =
            LoadContext { time: time.or(stored_time).unwrap_or_default(), entities, others };
        let all = Vec::from_iter(
            decoded.entities.iter().filter_map(|id| Some((*id, context.entity(*id)?))),
        );
        // Those that were replicas here may show changes that were never stored.
        let were_replicas = Vec::from_iter(
            all.iter().filter(|(_, entity)| world.get::<Replica>(*entity).is_some()),
        );

        let types = world.resource::<StoredTypes>().clone();
        let clear_replicas = |world: &mut World, index: usize, values: &[Value]| {
            let stored = &types[index];
            if stored.is_resource || decoded.levels[index] == Level::None {
                return;
            }
            let has_it = HashSet::<u64>::from_iter(values.iter().map(|value| value.id));
            for &&(id, entity) in &were_replicas {
                if !has_it.contains(&id) {
                    clear(world, entity, stored);
                } else if stored.name == names::POSITION {
                    remove::<Motion>(world, entity);
                }
            }
        };
        let global = |id| (id == GLOBAL && self.has_resources).then_some(NO_ENTITY);
        let find = |id| context.entity(id).or(global(id));
        restore_values(world, decoded.values, &context, find, clear_replicas);
        remove_required(world, &context, &decoded.removals);

        let mut changes = world.resource_mut::<Changes>();
        changes.loaded.extend(decoded.loaded.into_iter().filter(|(id, _)| *id != GLOBAL));
        changes.checkpoints_since_loading = 0;
        changes.repairs.extend(decoded.repairs);
        changes.stored.extend(all.iter().map(|(id, _)| *id));
        if self.has_resources {
            changes.skips_resources = false;
            changes.shapes = decoded.shapes;
            let resources = types.iter().enumerate().filter(|(index, stored)| {
                stored.is_resource && decoded.levels[*index] > Level::None
            });
            changes.dirty.extend(resources.map(|(index, _)| (NO_ENTITY, index)));
        }
        for (id, value) in decoded.unreadable {
            if let Some(entity) = find(id) {
                value.quarantine(world, entity);
            }
        }
        let mut shard = world.resource_mut::<ShardStore>();
        let me = shard.me;
        if self.has_resources {
            shard.put(Row::marker(GLOBAL, MADE));
        }
        for key in holders {
            shard.rows.insert(key, None);
        }
        for &(id, entity) in &all {
            trace!(id = %NetId::from_bits(id), ?entity, %from, "loading an entity");
            shard.put(Row::marker(id, &holder_row(me)));
        }

        while_loading(world, |world| {
            for &(_, entity) in &all {
                call(world, sharding::promote_replica, entity);
            }
            for &(_, entity) in &all {
                insert(world, entity, Persistent);
            }
        });
        for &(_, entity) in &all {
            if world.get::<Parked>(entity).is_some() {
                subtrees::update_subtree(world, entity);
            }
        }
        for entity in decoded.to_despawn.into_iter().filter_map(|id| context.entity(id)) {
            subtrees::despawn_except_parked(world, entity);
        }
        world.flush();
        let masters = Vec::from_iter(all.into_iter().map(|(_, entity)| entity));
        ShardStore::assign_to_players(world, &masters);
        let sessions = decoded.sessions.into_iter().map(|(player, _)| player).collect();
        Ok(AdoptedShard { is_new, masters, sessions })
    }

    /// The players whose entities wait here for them.
    pub fn absent_players(world: &mut World) -> Vec<PlayerId> {
        let mut parked = query_all::<&Parked, ()>(world);
        let mut players = Vec::from_iter(parked.iter(world).filter_map(Parked::player));
        players.sort_unstable();
        players.dedup();
        players
    }
}
