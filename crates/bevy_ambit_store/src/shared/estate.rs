//! Taking over, from the store, what another server had.

use std::time::Duration;

use bevy::{
    platform::collections::{HashMap, HashSet},
    prelude::*,
};
use bevy_ambit::disabling::query_all;
use bevy_ambit::{
    Motion, NetId, PlayerId,
    border::{self, ServerId},
    journal::while_loading,
};

use super::{Share, baggage::clear, holder};
use crate::{
    Parked, Persistent, StoreError,
    changes::Changes,
    format::{GLOBAL, HOLDER, Row},
    position,
    recovery::{Reading, Recovered},
    registry::{NO_ENTITY, Types, insert, remove},
    restoring::{Value, restore_values},
    stowing,
};

/// Says that a server of a cluster has been told to make the world, and has stored what it made.
const MADE: &str = "ambit.made";

/// What a server has taken over.
#[non_exhaustive]
pub struct Inherited {
    /// Whether no world had ever been stored.
    pub is_new: bool,
    /// They are this server's now.
    pub masters: Vec<Entity>,
    /// The players whose sessions came with them.
    pub sessions: Vec<PlayerId>,
}

/// The stored masters of a server that is gone, or those of no server.
pub struct Estate {
    pub(super) rows: Vec<Row>,
    pub(super) has_resources: bool,
    pub(super) place: String,
}

impl Estate {
    /// Makes them this server's, with its next cut. `time` is the world time of their last cut.
    pub fn inherit(
        self,
        world: &mut World,
        from: ServerId,
        time: Option<Duration>,
    ) -> Result<Inherited, StoreError> {
        let holders = self.rows.iter().filter(|row| row.name.starts_with(HOLDER));
        let holders = Vec::from_iter(holders.map(|row| (row.entity, row.name.clone())));
        let is_made = self.rows.iter().any(|row| (row.entity, &row.name[..]) == (GLOBAL, MADE));
        // No server has the number zero, which stands for whoever stored the world before.
        let read = if from == ServerId(0) { Reading::of } else { Reading::of_open_world };
        let reading = read(self.rows, world).map_err(|fault| fault.opening(self.place))?;
        let is_new = reading.is_new() && !is_made;
        let stored_time =
            reading.header.map(|(_, header)| Duration::from_micros(header.time_micros));

        let embody = |id: &u64| Some((*id, border::embody(world, NetId::from_bits(*id), from)?));
        let entities: HashMap<_, _> = reading.entities.iter().filter_map(embody).collect();
        let referents = reading.referents.iter().filter(|id| **id != GLOBAL);
        let others =
            referents.map(|id| (*id, border::resolve(world, NetId::from_bits(*id)))).collect();
        let recovered =
            Recovered { time: time.or(stored_time).unwrap_or_default(), entities, others };
        let all = Vec::from_iter(
            reading.entities.iter().filter_map(|id| Some((*id, recovered.entity(*id)?))),
        );
        // Those that were replicas here may show changes that were never stored.
        let were_replicas = Vec::from_iter(
            all.iter().filter(|it| world.get::<bevy_ambit::Replica>(it.1).is_some()),
        );

        let types = world.resource::<Types>().clone();
        let clear_replicas = |world: &mut World, index: usize, values: &[Value]| {
            let stored = &types[index];
            if stored.is_resource || reading.levels[index] == bevy_ambit::Level::None {
                return;
            }
            let has_it = HashSet::<u64>::from_iter(values.iter().map(|value| value.id));
            for &&(id, entity) in &were_replicas {
                if !has_it.contains(&id) {
                    clear(world, entity, stored);
                } else if stored.name == position::NAME {
                    remove::<Motion>(world, entity);
                }
            }
        };
        let global = |id| (id == GLOBAL && self.has_resources).then_some(NO_ENTITY);
        let find = |id| recovered.entity(id).or(global(id));
        restore_values(world, reading.values, &recovered, find, clear_replicas);
        recovered.remove_required(world, &reading.removals);

        let mut changes = world.resource_mut::<Changes>();
        changes.loaded.extend(reading.loaded.into_iter().filter(|(id, _)| *id != GLOBAL));
        changes.cuts_since_loading = 0;
        changes.repairs.extend(reading.repairs);
        changes.stored.extend(all.iter().map(|it| it.0));
        if self.has_resources {
            changes.leaves_resources = false;
            changes.shapes = reading.shapes;
            let resources = types.iter().enumerate().filter(|(index, it)| {
                it.is_resource && reading.levels[*index] > bevy_ambit::Level::None
            });
            changes.dirty.extend(resources.map(|(index, _)| (NO_ENTITY, index)));
        }
        for (id, value) in reading.unreadable {
            if let Some(entity) = find(id) {
                value.set_aside(world, entity);
            }
        }
        let mut share = world.resource_mut::<Share>();
        let me = share.me;
        if self.has_resources {
            share.put(Row::mark(GLOBAL, MADE));
        }
        holders.into_iter().for_each(|key| _ = share.rows.insert(key, None));
        all.iter().for_each(|(id, _)| share.put(Row::mark(*id, &holder(me))));

        while_loading(world, |world| {
            all.iter().for_each(|(_, entity)| border::inherit(world, *entity));
            all.iter().for_each(|(_, entity)| insert(world, *entity, Persistent));
        });
        for &(_, entity) in &all {
            if world.get::<Parked>(entity).is_some() {
                stowing::restow(world, entity);
            }
        }
        for orphan in reading.orphans.into_iter().filter_map(|id| recovered.entity(id)) {
            stowing::forget(world, orphan);
        }
        world.flush();
        let masters = Vec::from_iter(all.into_iter().map(|(_, entity)| entity));
        Share::give_to_players(world, &masters);
        let sessions = reading.sessions.into_iter().map(|(player, _)| player).collect();
        Ok(Inherited { is_new, masters, sessions })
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
