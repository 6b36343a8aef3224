//! The stored form of a world, which `docs/store.md` describes. Every later release must read it.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{NetId, OutOfView};
use bincode::config::{self, Config};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::error::Fault;

pub(crate) const FORMAT: u32 = 2;

/// The entity id of the rows that hold the header and the resources.
pub(crate) const GLOBAL: u64 = 0;
/// The entity id of the rows that hold players' sessions.
pub(crate) const SESSIONS: u64 = u64::MAX;
pub(crate) const HEADER: &str = "ambit.world";
/// Says that an entity exists, whatever else it has.
pub(crate) const ENTITY: &str = "ambit.entity";
/// With a server's number after it, says that a cluster has given the entity to that server.
pub(crate) const HOLDER: &str = "ambit.holder.";
/// With a version, a dot and a stored name after it, holds the shape of that version's values. A
/// release that does not know these rows passes over them, so they are part of format 1.
pub(crate) const SHAPE: &str = "ambit.shape.";
/// Between this and [`SESSIONS`], a cluster keeps its own records. No entity's id is so large.
pub(crate) const FIRST_KEYSPACE: u64 = 1 << 63;

/// The names of the rows that hold Ambit's own components.
pub(crate) mod names {
    pub const POSITION: &str = "ambit.position";
    pub const PARENT: &str = "ambit.parent";
    pub const CHILDREN: &str = "ambit.children";
    pub const LAST_PLACE: &str = "ambit.last_place";
    pub const DISABLED: &str = "ambit.disabled";
    pub const DESPAWNED: &str = "ambit.despawned";
    pub const OWNER: &str = "ambit.owner";
    pub const PIVOT: &str = "ambit.pivot";
    pub const GRANT: &str = "ambit.grant";
    pub const ZONES: &str = "ambit.zones";
    pub const ZONE_TIMELINES: &str = "ambit.zone_timelines";
    pub const TIMELINE: &str = "ambit.timeline";
    pub const HITBOX: &str = "ambit.hitbox";
    pub const LAYER: &str = "ambit.layer";
    pub const CLASS: &str = "ambit.class";
    pub const AURA: &str = "ambit.aura";
    pub const TOP_SPEED: &str = "ambit.top_speed";
    pub const VISIBLE_TO: &str = "ambit.visible_to";

    /// The components that decide who sees an entity.
    pub const VISIBILITY: [&str; 5] = [LAYER, CLASS, AURA, TOP_SPEED, VISIBLE_TO];

    /// Whether the name is one of Ambit's own, which no game may use.
    pub fn is_reserved(name: &str) -> bool {
        name.starts_with("ambit.")
    }
}

/// The version of a [`Payload::removal`].
pub(crate) const REMOVED: u32 = u32::MAX;
/// The version of a [`Payload::only_in_store`], which is never stored.
const ONLY_IN_STORE: u32 = u32::MAX - 1;

/// Keeps a wrong length, in a value of a changed type, from exhausting memory.
const DECODE_LIMIT: usize = 1 << 30;

fn settings() -> impl Config {
    config::standard().with_limit::<DECODE_LIMIT>()
}

pub(crate) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, String> {
    bincode::serde::encode_to_vec(value, settings()).map_err(|error| error.to_string())
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    match bincode::serde::decode_from_slice(bytes, settings()).map_err(|error| error.to_string())? {
        (value, read) if read == bytes.len() => Ok(value),
        (_, read) => Err(format!("{} bytes are left over", bytes.len() - read)),
    }
}

/// Times are stored in microseconds.
pub(crate) fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

/// A stored value, as a back end holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Row {
    pub entity: u64,
    pub name: String,
    pub bytes: Vec<u8>,
}

/// Rows to write, by entity and name. `None` deletes the row.
pub(crate) type RowEdits = BTreeMap<(u64, String), Option<Vec<u8>>>;

/// A row's contents, without the checksum.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Payload {
    pub version: u32,
    /// The ids of the entities that the body names. It has the `n`th as the number `n + 1`,
    /// from 2, since 1 is `Entity::PLACEHOLDER`, which a migration may put in.
    pub references: Vec<u64>,
    pub body: Vec<u8>,
    /// The entities that the body names and that have no id yet.
    #[serde(skip)]
    pub unresolved: Vec<Entity>,
}

impl Payload {
    pub fn of(version: u32, value: &impl Serialize) -> Result<Self, String> {
        Ok(Self { version, body: encode(value)?, ..default() })
    }

    /// Says that a component is absent although another of the entity's requires it.
    pub fn removal() -> Self {
        Self { version: REMOVED, ..default() }
    }

    pub fn is_removal(&self) -> bool {
        self.version == REMOVED && self.body.is_empty()
    }

    /// Stands for a value that could not be carried to this server, and whose row must stay as it is.
    pub fn only_in_store() -> Self {
        Self { version: ONLY_IN_STORE, ..default() }
    }

    pub fn is_only_in_store(&self) -> bool {
        self.version == ONLY_IN_STORE && self.body.is_empty()
    }

    /// A hash that is equal for two payloads that would be stored alike.
    pub fn fingerprint(&self) -> u64 {
        ambit_core::codec::fingerprint(&encode(self).expect("numbers always encode"))
    }

    /// Notes a reference, and returns what stands for it in the body.
    pub fn refer_to(&mut self, world: &World, entity: Entity) -> Entity {
        let id =
            world.get::<NetId>(entity).copied().or_else(|| world.get(entity).map(OutOfView::id));
        self.references.push(id.map_or(GLOBAL, |id| id.to_bits()));
        if id.is_none() && world.get_entity(entity).is_ok() {
            self.unresolved.push(entity);
        }
        encode_reference(self.references.len() - 1)
    }
}

/// The `Entity` that a body holds for the reference at this index of [`Payload::references`].
pub(crate) fn encode_reference(index: usize) -> Entity {
    Entity::from_bits(index as u64 + 2)
}

/// The id that an `Entity` in a body refers to.
pub(crate) fn decode_reference(references: &[u64], encoded: Entity) -> Option<u64> {
    references.get(usize::try_from(encoded.to_bits()).ok()?.checked_sub(2)?).copied()
}

fn checksum(entity: u64, name: &str, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&entity.to_le_bytes());
    hasher.update(name.as_bytes());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

impl Row {
    pub fn session(player: bevy_ambit::PlayerId, body: Vec<u8>) -> Self {
        Self::new(SESSIONS, &player.0.to_string(), &Payload { version: 1, body, ..default() })
    }

    /// A row with no value, whose presence is all that it records.
    pub fn marker(entity: u64, name: &str) -> Self {
        Self::new(entity, name, &Payload { version: 1, ..default() })
    }

    pub fn new(entity: u64, name: &str, payload: &Payload) -> Self {
        let mut bytes = encode(payload).expect("numbers always encode");
        bytes.extend(checksum(entity, name, &bytes));
        Self { entity, name: name.into(), bytes }
    }

    /// About what it takes in memory.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.name.len() + self.bytes.len()
    }

    pub fn payload(&self) -> Result<Payload, Fault> {
        let verified = self
            .bytes
            .split_last_chunk()
            .filter(|(bytes, sum)| **sum == checksum(self.entity, &self.name, bytes));
        let damaged = || {
            Fault::Damaged(format!("`{}` of entity {} fails its checksum", self.name, self.entity))
        };
        verified.and_then(|(bytes, _)| decode(bytes).ok()).ok_or_else(damaged)
    }
}

/// The row that every commit rewrites. Its payload's version is the format's.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Header {
    /// With the checkpoint's number, this tells a server that has lost its connection whether another has
    /// written meanwhile.
    pub writer: u64,
    /// Zero until a world has been stored.
    pub checkpoint: u64,
    pub time_micros: u64,
    pub counters: [u64; 3],
}

impl Header {
    pub fn row(&self) -> Row {
        Row::new(GLOBAL, HEADER, &Payload::of(FORMAT, self).expect("numbers always encode"))
    }

    pub fn read(row: &Row) -> Result<Self, Fault> {
        match row.payload()? {
            // Each format has only added kinds of row to the one before.
            Payload { version: 1..=FORMAT, body, .. } => decode(&body).map_err(Fault::Damaged),
            Payload { version, .. } => Err(Fault::Newer(format!(
                "its format is {version}, and this one reads up to {FORMAT}"
            ))),
        }
    }
}

/// All that changes in one commit.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// Entities whose every row goes, before the rest is done.
    pub despawned: Vec<u64>,
    pub removed: Vec<(u64, String)>,
    /// No two have the same entity and name.
    pub rows: Vec<Row>,
}
