//! Decodes and checks stored rows, without touching the app's world.

use bevy::{platform::collections::HashMap, prelude::*};
use bevy_ambit::{Level, PlayerId};

use super::{restoring::Value, shapes::Shapes};
use crate::{
    bad_values::Unreadable,
    error::Fault,
    format::{
        self, ENTITY, FIRST_KEYSPACE, GLOBAL, HEADER, Header, Row, RowEdits, SESSIONS, names,
    },
    players::Owner,
    position,
    registry::{self, StoredTypes},
    undo,
};

/// A stored world, decoded and checked, that is not yet in the app's.
#[derive(Default)]
pub(crate) struct DecodedWorld {
    /// `None` for a new world.
    pub header: Option<(Row, Header)>,
    pub entities: Vec<u64>,
    /// The ids that its values refer to.
    pub referents: Vec<u64>,
    /// The ids of a cluster's records, which a server on its own deletes.
    pub keyspaces: Vec<u64>,
    /// The entities to despawn once loaded: those that an action was despawning, and those of clients
    /// that had no `PlayerId`.
    pub to_despawn: Vec<u64>,
    pub sessions: Vec<(PlayerId, Vec<u8>)>,
    /// The values of each type, by its index.
    pub values: Vec<Vec<Value>>,
    /// The values that have to be stored anew, by id and the index of the type.
    pub outdated: Vec<(u64, usize)>,
    pub levels: Vec<Level>,
    /// The required components that had been removed, by id and the index of the type.
    pub removals: Vec<(u64, usize)>,
    /// By id: the index of each value's type, and its fingerprint.
    pub loaded: HashMap<u64, Vec<(usize, u64)>>,
    pub repairs: RowEdits,
    /// The values that could not be read, each with its entity's id.
    pub unreadable: Vec<(u64, Unreadable)>,
    /// The rows that record the game's shapes, where the store has others or none.
    pub shapes: Vec<Row>,
}

impl DecodedWorld {
    pub fn is_new(&self) -> bool {
        self.entities.is_empty()
            && self.header.as_ref().is_none_or(|(_, header)| header.checkpoint == 0)
    }

    /// Decodes a world that is being opened. A value that cannot be read may mean that its type has
    /// changed, so the whole world is refused unless the recorded shape shows otherwise.
    pub fn strict(rows: Vec<Row>, world: &World) -> Result<Self, Fault> {
        Self::read(rows, world, false)
    }

    /// Decodes part of a world that is open already. A bad row then harms only itself.
    pub fn lenient(mut rows: Vec<Row>, world: &World) -> Result<Self, Fault> {
        let types = world.resource::<StoredTypes>();
        let is_damaged =
            |row: &mut Row| row.payload().is_err() && types.index_of(&row.name).is_some();
        let damaged = Vec::from_iter(rows.extract_if(.., is_damaged));
        let mut decoded = Self::read(rows, world, true)?;
        for Row { entity, name, .. } in damaged {
            let cause = "it fails its checksum".into();
            decoded.unreadable.push((entity, Unreadable { name, payload: None, cause }));
        }
        Ok(decoded)
    }

    fn read(mut rows: Vec<Row>, world: &World, is_lenient: bool) -> Result<Self, Fault> {
        let types = world.resource::<StoredTypes>();
        let repairs = undo::apply(&mut rows, types)?;
        let header = rows.iter().find(|row| (row.entity, &row.name[..]) == (GLOBAL, HEADER));
        if header.is_none() && !rows.is_empty() {
            return Err(Fault::damaged("it has no header"));
        }
        let mut decoded = Self {
            header: header.map(|row| Ok((row.clone(), Header::read(row)?))).transpose()?,
            values: types.iter().map(|_| Vec::new()).collect(),
            levels: registry::levels(world),
            repairs,
            ..default()
        };
        for (stored, _) in
            types.iter().zip(&decoded.levels).filter(|(_, level)| **level == Level::None)
        {
            warn!("`{}` is of level none, and so is never stored; raise its level", stored.name);
        }
        let by_name: HashMap<_, _> =
            types.iter().enumerate().map(|(index, stored)| (&stored.name[..], index)).collect();
        let mut shapes = Shapes::read(&rows)?;
        decoded.shapes = shapes.updates(types, &decoded.levels);
        for row in rows {
            let payload = row.payload()?;
            let Row { entity, name, .. } = row;
            if entity == SESSIONS {
                if let Ok(player) = name.parse() {
                    decoded.sessions.push((PlayerId(player), payload.body));
                }
                continue;
            }
            if entity >= FIRST_KEYSPACE {
                decoded.keyspaces.push(entity);
                continue;
            }
            if name == ENTITY {
                decoded.entities.push(entity);
            }
            let is_wanted = |index: &usize| {
                types[*index].is_resource == (entity == GLOBAL)
                    && decoded.levels[*index] > Level::None
            };
            let Some(index) = by_name.get(&name[..]).copied().filter(is_wanted) else { continue };
            decoded.loaded.entry(entity).or_default().push((index, payload.fingerprint()));
            if payload.is_removal() {
                decoded.removals.push((entity, index));
                continue;
            }
            let version = payload.version;
            let known = types[index].version;
            if version > known {
                return Err(Fault::Newer(format!(
                    "its `{name}` has version {version}, and this game's has {known}"
                )));
            }
            let is_anonymous =
                name == names::OWNER && format::decode(&payload.body) == Ok(None::<Owner>);
            if is_anonymous || name == names::DESPAWNED {
                decoded.to_despawn.push(entity);
            }
            decoded.referents.extend(&payload.references);
            let is_outdated =
                version < known || (name == names::POSITION && position::was_moving(&payload.body));
            let is_same_type = shapes.check(types, index, version)? || is_lenient;
            match (types[index].decode)(&payload) {
                Ok(restore) => {
                    decoded.values[index].push(Value { id: entity, restore, payload });
                    if is_outdated {
                        decoded.outdated.push((entity, index));
                    }
                }
                Err(cause) if is_same_type => {
                    let value = Unreadable { name, payload: Some(payload), cause };
                    decoded.unreadable.push((entity, value));
                }
                Err(cause) => return Err(Fault::Unreadable { name, version, cause }),
            }
        }
        decoded.keyspaces.dedup();
        Ok(decoded)
    }
}
