//! Turns stored rows back into a world.

mod shapes;

use std::time::Duration;

use bevy::{platform::collections::HashMap, prelude::*};
use bevy_ambit::disabling::query_all;
use bevy_ambit::{
    Level, NetId, Owned, PlayerId,
    journal::{self, Bookmark, Journal},
};

use self::shapes::Shapes;
use crate::{
    Parked, Persistent, built_in,
    changes::{Changes, bad_values::Unreadable},
    error::Fault,
    format::{self, ENTITY, FIRST_SHELF, GLOBAL, HEADER, Header, Row, SESSIONS},
    hierarchy::go_to_last_place_if_orphaned,
    players::{Owner, Players},
    position,
    registry::{NO_ENTITY, Types, insert},
    restoring::{Value, restore_values},
    rollback::{self, Rows},
    stowing,
};

/// What a value needs in order to be put in the world.
pub(crate) struct Recovered {
    /// The world time of the last cut.
    pub time: Duration,
    pub entities: HashMap<u64, Entity>,
    /// In a cluster, what else the values refer to.
    pub others: HashMap<u64, Entity>,
}

impl Recovered {
    pub fn entity(&self, id: u64) -> Option<Entity> {
        self.entities.get(&id).copied()
    }

    /// Takes off again the required components that restoring the others has put back.
    pub fn remove_required(&self, world: &mut World, removals: &[(u64, usize)]) {
        journal::while_loading(world, |world| {
            for &(id, index) in removals {
                if let Some(entity) = self.entity(id) {
                    (world.resource::<Types>()[index].remove)(world, entity);
                }
            }
        });
    }

    pub fn resolve(&self, references: &[u64], stand_in: Entity) -> Option<Entity> {
        self.referent(format::referent(references, stand_in)?)
    }

    pub fn referent(&self, id: u64) -> Option<Entity> {
        self.entity(id).or(self.others.get(&id).copied())
    }
}

/// A stored world, all read and found sound, and not yet in the app's.
#[derive(Default)]
pub(crate) struct Reading {
    /// `None` for a new world.
    pub header: Option<(Row, Header)>,
    pub entities: Vec<u64>,
    pub referents: Vec<u64>,
    /// A cluster's records, which a server on its own outdates.
    shelves: Vec<u64>,
    /// Those that an action was despawning, and those of clients that had no `PlayerId`, which go as they
    /// would have when those left.
    pub orphans: Vec<u64>,
    pub sessions: Vec<(PlayerId, Vec<u8>)>,
    /// For each type.
    pub values: Vec<Vec<Value>>,
    /// The values that have to be stored anew, by id and the index of the type.
    outdated: Vec<(u64, usize)>,
    pub levels: Vec<Level>,
    /// The required components that had been removed, by id and the index of the type.
    pub removals: Vec<(u64, usize)>,
    pub loaded: HashMap<u64, Vec<(usize, u64)>>,
    pub repairs: Rows,
    /// The values that could not be read, each with its entity's id.
    pub unreadable: Vec<(u64, Unreadable)>,
    /// The rows that record the game's shapes, where the store has others or none.
    pub shapes: Vec<Row>,
}

impl Reading {
    pub fn is_new(&self) -> bool {
        self.entities.is_empty() && self.header.as_ref().is_none_or(|(_, header)| header.cut == 0)
    }

    /// A value that cannot be read may mean that its type has changed. Unless the recorded shape
    /// shows otherwise, the whole world is refused.
    pub fn of(rows: Vec<Row>, world: &World) -> Result<Self, Fault> {
        Self::read(rows, world, false)
    }

    /// For rows of a world that is open already, of which a bad one harms only itself.
    pub fn of_open_world(mut rows: Vec<Row>, world: &World) -> Result<Self, Fault> {
        let types = world.resource::<Types>();
        let is_damaged =
            |row: &mut Row| row.payload().is_err() && types.iter().any(|it| it.name == row.name);
        let damaged = Vec::from_iter(rows.extract_if(.., is_damaged));
        let mut reading = Self::read(rows, world, true)?;
        for Row { entity, name, .. } in damaged {
            let cause = "it fails its checksum".into();
            reading.unreadable.push((entity, Unreadable { name, payload: None, cause }));
        }
        Ok(reading)
    }

    fn read(mut rows: Vec<Row>, world: &World, is_open: bool) -> Result<Self, Fault> {
        let types = world.resource::<Types>();
        let repairs = rollback::apply(&mut rows, types)?;
        let header = rows.iter().find(|row| (row.entity, &row.name[..]) == (GLOBAL, HEADER));
        if header.is_none() && !rows.is_empty() {
            return Err(Fault::damaged("it has no header"));
        }
        let mut reading = Self {
            header: header.map(|row| Ok((row.clone(), Header::read(row)?))).transpose()?,
            values: types.iter().map(|_| Vec::new()).collect(),
            levels: types.iter().map(|stored| (stored.level)(world)).collect(),
            repairs,
            ..default()
        };
        for (stored, _) in
            types.iter().zip(&reading.levels).filter(|(_, level)| **level == Level::None)
        {
            warn!("`{}` is of level none, and so is never stored; raise its level", stored.name);
        }
        let by_name: HashMap<_, _> =
            types.iter().enumerate().map(|(index, it)| (&it.name[..], index)).collect();
        let mut shapes = Shapes::read(&rows)?;
        reading.shapes = shapes.updates(types, &reading.levels);
        for row in rows {
            let payload = row.payload()?;
            let Row { entity, name, .. } = row;
            if entity == SESSIONS {
                reading
                    .sessions
                    .extend(name.parse().map(|player| (PlayerId(player), payload.body)));
                continue;
            }
            if entity >= FIRST_SHELF {
                reading.shelves.push(entity);
                continue;
            }
            reading.entities.extend((name == ENTITY).then_some(entity));
            let is_wanted = |index: &usize| {
                types[*index].is_resource == (entity == GLOBAL)
                    && reading.levels[*index] > Level::None
            };
            let Some(index) = by_name.get(&name[..]).copied().filter(is_wanted) else { continue };
            reading.loaded.entry(entity).or_default().push((index, payload.fingerprint()));
            if payload.is_removal() {
                reading.removals.push((entity, index));
                continue;
            }
            let (version, known) = (payload.version, types[index].version);
            if version > known {
                return Err(Fault::Newer(format!(
                    "its `{name}` has version {version}, and this game's has {known}"
                )));
            }
            let is_nobodys =
                name == built_in::OWNER && format::decode(&payload.body) == Ok(None::<Owner>);
            if is_nobodys || name == built_in::DESPAWNED {
                reading.orphans.push(entity);
            }
            reading.referents.extend(&payload.references);
            let is_outdated =
                version < known || (name == position::NAME && position::was_moving(&payload.body));
            let is_same_type = shapes.check(types, index, version)? || is_open;
            match (types[index].decode)(&payload) {
                Ok(restore) => {
                    reading.values[index].push(Value { id: entity, restore, payload });
                    reading.outdated.extend(is_outdated.then_some((entity, index)));
                }
                Err(cause) if is_same_type => {
                    let value = Unreadable { name, payload: Some(payload), cause };
                    reading.unreadable.push((entity, value));
                }
                Err(cause) => return Err(Fault::Unreadable { name, version, cause }),
            }
        }
        reading.shelves.dedup();
        Ok(reading)
    }

    /// Spawns it, and starts to follow its changes. Returns how many entities it has.
    pub fn restore(self, world: &mut World) -> usize {
        let last = self.header.map(|(_, header)| {
            let mut bookmark = Bookmark::default();
            (bookmark.time, bookmark.counters) =
                (Duration::from_micros(header.time_micros), header.counters);
            bookmark
        });
        Journal::open(world, last, self.sessions);
        world.insert_resource(Players::default());
        let entities = journal::while_loading(world, |world| {
            self.entities.iter().map(|&id| (id, journal::respawn(world, id))).collect()
        });
        let recovered =
            Recovered { time: last.unwrap_or_default().time, entities, others: default() };

        let types = world.resource::<Types>().clone();
        let mut changes = Changes {
            stored: self.entities.iter().copied().collect(),
            despawned: self.shelves,
            levels: self.levels,
            loaded: self.loaded,
            repairs: self.repairs,
            shapes: self.shapes,
            ..default()
        };
        let holder = |id| recovered.entity(id).or((id == GLOBAL).then_some(NO_ENTITY));
        restore_values(world, self.values, &recovered, holder, |_, _, _| {});
        let outdated = self.outdated.into_iter();
        changes.dirty.extend(outdated.filter_map(|(id, index)| Some((holder(id)?, index))));
        recovered.remove_required(world, &self.removals);
        // What has just been put in is no news, but what the game's observers do next is.
        for (index, stored) in types.iter().enumerate() {
            stored.take_changed(world);
            changes.dirty.extend(
                (stored.is_resource && changes.levels[index] > Level::None)
                    .then_some((NO_ENTITY, index)),
            );
        }
        world.insert_resource(changes);
        for (id, value) in self.unreadable {
            if let Some(entity) = recovered.entity(id).or((id == GLOBAL).then_some(NO_ENTITY)) {
                value.set_aside(world, entity);
            }
        }
        for id in &self.entities {
            go_to_last_place_if_orphaned(world, recovered.entities[id]);
        }
        // Last, so that those observers find the entity whole.
        journal::while_loading(world, |world| {
            self.entities.iter().for_each(|id| insert(world, recovered.entities[id], Persistent));
        });
        let parked = Vec::from_iter(query_all::<Entity, With<Parked>>(world).iter(world));
        parked.into_iter().for_each(|entity| stowing::restow(world, entity));
        world.flush();

        // Some may have been spawned or despawned before there was a record to note that in.
        let mut changes = world.remove_resource::<Changes>().expect("it was just inserted");
        let is_gone = |id: &u64| world.get::<Persistent>(recovered.entities[id]).is_none();
        changes.despawned.extend(changes.stored.extract_if(is_gone));
        let mut masters = query_all::<(Entity, &NetId), (With<Persistent>, With<Owned>)>(world);
        changes.fresh.extend(
            masters
                .iter(world)
                .filter(|(_, id)| !changes.stored.contains(&id.to_bits()))
                .map(|it| it.0),
        );
        world.insert_resource(changes);
        for orphan in self.orphans.into_iter().filter_map(|id| recovered.entity(id)) {
            stowing::forget(world, orphan);
        }
        // Only a cluster's servers know these.
        stowing::forget_absent_guests(world);
        world.resource::<Changes>().stored.len()
    }
}
