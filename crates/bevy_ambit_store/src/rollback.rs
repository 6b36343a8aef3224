//! The undo records of a cluster's actions that span servers.
//!
//! A participant stores its share of the writes together with one such record for each entity. The
//! coordinator's commit deletes them, so a record that a recovery finds is of an action that never
//! committed.

use std::collections::{BTreeMap, HashSet};

use crate::{
    error::Fault,
    format::{self, Batch, Payload, Row},
};

const PREFIX: &str = "ambit.undo.";

/// Rows by their entities and names. `None` is no row.
pub(crate) type Rows = BTreeMap<(u64, String), Option<Vec<u8>>>;

pub(crate) fn name(action: u64) -> String {
    format!("{PREFIX}{action}")
}

/// `earlier` has each row that the action may change, by name, as it was.
pub(crate) fn record(entity: u64, action: u64, earlier: &[(String, Option<Vec<u8>>)]) -> Row {
    Row::new(entity, &name(action), &Payload::of(1, &earlier).expect("it is strings and bytes"))
}

/// Undoes every action that has a record among `rows`. Returns the changes, which must be stored too.
pub(crate) fn apply(rows: &mut Vec<Row>) -> Result<Rows, Fault> {
    let mut repairs = Rows::new();
    for record in rows.iter().filter(|row| row.name.starts_with(PREFIX)) {
        let earlier: Vec<(String, Option<Vec<u8>>)> =
            format::decode(&record.payload()?.body).map_err(Fault::Damaged)?;
        repairs.extend(earlier.into_iter().map(|(name, bytes)| ((record.entity, name), bytes)));
        repairs.insert((record.entity, record.name.clone()), None);
    }
    if !repairs.is_empty() {
        rows.retain(|row| !repairs.contains_key(&(row.entity, row.name.clone())));
        for ((entity, name), bytes) in repairs.clone() {
            rows.extend(bytes.map(|bytes| Row { entity, name, bytes }));
        }
    }
    Ok(repairs)
}

/// Adds to a batch those of the repairs that it does not outdate.
pub(crate) fn add_repairs(batch: &mut Batch, mut repairs: Rows) {
    if repairs.is_empty() {
        return;
    }
    let written = batch.rows.iter().map(|row| (row.entity, row.name.clone()));
    for key in written.chain(batch.removed.iter().cloned()) {
        repairs.remove(&key);
    }
    let despawned = HashSet::<u64>::from_iter(batch.despawned.iter().copied());
    for ((entity, name), bytes) in repairs {
        match bytes {
            _ if despawned.contains(&entity) => {}
            Some(bytes) => batch.rows.push(Row { entity, name, bytes }),
            None => batch.removed.push((entity, name)),
        }
    }
}
