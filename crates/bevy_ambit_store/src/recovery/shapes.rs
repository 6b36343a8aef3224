//! The shapes that a world's values were stored with, checked against the game's types.

use std::collections::BTreeMap;

use ambit_core::codec::{Shape, Tolerance};
use bevy_ambit::Level;

use crate::{
    error::Fault,
    format::{self, GLOBAL, Payload, Row, SHAPE},
    registry::{StoredType, StoredTypes},
};

/// A world from a release that recorded no shapes has none.
#[derive(Default)]
pub(crate) struct Shapes {
    /// By the name of the row.
    recorded: BTreeMap<String, Shape>,
    /// What [`check`](Self::check) has found, by the type's index and a version.
    checked: BTreeMap<(usize, u32), bool>,
}

fn row_name(stored: &StoredType, version: u32) -> String {
    format!("{SHAPE}{version}.{}", stored.name)
}

impl Shapes {
    pub fn read(rows: &[Row]) -> Result<Self, Fault> {
        let mut shapes = Self::default();
        for row in rows.iter().filter(|row| row.entity == GLOBAL && row.name.starts_with(SHAPE)) {
            let shape = format::decode(&row.payload()?.body).map_err(Fault::Damaged)?;
            shapes.recorded.insert(row.name.clone(), shape);
        }
        Ok(shapes)
    }

    /// Fails if the type, or its migration, would misread values of this version. Returns whether it
    /// is known to read them correctly, so that one which it cannot read is a fault of that value alone.
    pub fn check(
        &mut self,
        types: &StoredTypes,
        index: usize,
        version: u32,
    ) -> Result<bool, Fault> {
        if let Some(is_known) = self.checked.get(&(index, version)) {
            return Ok(*is_known);
        }
        let stored = &types[index];
        let mut is_known = false;
        if let Some(recorded) = self.recorded.get(&row_name(stored, version))
            && let Some(reader) = stored.shapes.get(&version)
        {
            let place = if version == stored.version { "in the game" } else { "in the migration" };
            let places = ["in the store", place];
            if let Some(cause) = recorded.difference(reader, Tolerance::Readable, places) {
                return Err(Fault::Unreadable { name: stored.name.clone(), version, cause });
            }
            is_known = recorded.is_complete() && reader.is_complete();
        }
        self.checked.insert((index, version), is_known);
        Ok(is_known)
    }

    /// The rows that bring the record up to date with the game's types.
    pub fn updates(&self, types: &StoredTypes, levels: &[Level]) -> Vec<Row> {
        let mut rows = Vec::new();
        for (stored, _) in types.iter().zip(levels).filter(|(_, level)| **level > Level::None) {
            let name = row_name(stored, stored.version);
            if let Some(&shape) = stored.shapes.get(&stored.version)
                && self.recorded.get(&name) != Some(shape)
            {
                let payload = Payload::of(1, shape).expect("strings and numbers always encode");
                rows.push(Row::new(GLOBAL, &name, &payload));
            }
        }
        rows
    }
}
