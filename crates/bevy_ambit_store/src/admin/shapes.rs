//! The shapes by which a tool can read a world's values.

use std::collections::BTreeMap;

use ambit_core::codec::{Schema, Shape};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    error::AdminError,
    rows::{RowKind, StoredRow},
    snapshot::Snapshot,
};
use crate::{
    built_in::StoredZones,
    built_in_ticks::StoredTimelines,
    format::{self, HOLDER, Header, names},
    players::{DormantGrant, Owner},
    position,
};

/// Those that the world has on record, and those of Ambit's own rows.
#[derive(Default)]
pub struct KnownShapes(BTreeMap<String, BTreeMap<u32, Shape>>);

impl KnownShapes {
    /// It passes over a shape that is damaged.
    pub fn read(snapshot: &mut Snapshot) -> Result<Self, AdminError> {
        let mut shapes = Self::default();
        for row in snapshot.global_rows() {
            match row {
                Ok(row) => _ = shapes.learn(&row),
                Err(AdminError::DamagedRow { .. }) => {}
                Err(other) => return Err(other),
            }
        }
        Ok(shapes)
    }

    /// The shape of one of the game's types.
    pub fn recorded(&self, name: &str, version: u32) -> Option<&Shape> {
        self.0.get(name)?.get(&version)
    }

    /// Takes note of the row if it records a shape. Fails if that cannot be read.
    pub fn learn(&mut self, row: &StoredRow) -> Result<(), String> {
        if let RowKind::Shape(name, version) = row.kind() {
            self.0.entry(name.into()).or_default().insert(version, format::decode(&row.body)?);
        }
        Ok(())
    }

    /// The shape of the row's body. Its version and its name decide that.
    pub fn of(&self, row: &StoredRow) -> Option<&Shape> {
        match row.kind() {
            RowKind::Value => self.recorded(&row.name, row.version),
            RowKind::Header => Some(shape::<Header>()),
            _ if row.version != 1 => None,
            RowKind::Shape(..) => Some(shape::<Shape>()),
            RowKind::Entity => Some(shape::<()>()),
            RowKind::BuiltIn => built_in(&row.name),
            RowKind::Removal | RowKind::ClusterRecord | RowKind::Session => None,
        }
    }
}

fn shape<T: Serialize + DeserializeOwned + 'static>() -> &'static Shape {
    Schema::of::<T>().shape()
}

/// An export names the fields of these types, so those names must stay.
fn built_in(name: &str) -> Option<&'static Shape> {
    Some(match name {
        names::POSITION => shape::<position::Stored>(),
        names::PARENT | names::CHILDREN | names::DISABLED | names::DESPAWNED => shape::<()>(),
        names::LAST_PLACE => shape::<([f32; 3], [f32; 4], [f32; 3])>(),
        names::OWNER => shape::<Option<Owner>>(),
        names::PIVOT => shape::<Owner>(),
        names::GRANT => shape::<DormantGrant>(),
        names::VISIBLE_TO => shape::<Vec<Owner>>(),
        names::ZONES => shape::<StoredZones>(),
        names::ZONE_TIMELINES => shape::<StoredTimelines>(),
        names::TIMELINE => shape::<u8>(),
        names::HITBOX => shape::<([f32; 3], f32)>(),
        names::LAYER => shape::<u32>(),
        names::CLASS => shape::<u16>(),
        names::AURA | names::TOP_SPEED => shape::<f32>(),
        _ if name.starts_with(HOLDER) => shape::<()>(),
        _ => return None,
    })
}
