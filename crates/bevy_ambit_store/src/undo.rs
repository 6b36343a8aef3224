//! The undo records of a cluster's actions that span servers.
//!
//! A participant stores its share of the writes together with one such record for each entity. The
//! coordinator's commit deletes them, so a record that a recovery finds is of an action that never
//! committed. Systems may have changed the same values since, and the recovery keeps their changes.

use std::collections::HashSet;

use bevy::log::warn;
use serde::{Deserialize, Serialize};

use crate::{
    error::Fault,
    format::{self, Batch, Payload, Row, RowEdits, names},
    registry::StoredTypes,
};

const PREFIX: &str = "ambit.undo.";

/// What an action has done to one stored value. `None` is no row.
#[derive(Serialize, Deserialize)]
pub(crate) struct Change {
    pub name: String,
    pub before: Option<Payload>,
    pub after: Option<Payload>,
}

pub(crate) fn row_name(action: u64) -> String {
    format!("{PREFIX}{action}")
}

pub(crate) fn record(entity: u64, action: u64, changes: &[Change]) -> Row {
    Row::new(
        entity,
        &row_name(action),
        &Payload::of(1, &changes).expect("strings and bytes always encode"),
    )
}

impl Change {
    /// What the value that is stored `now` would be without this change.
    fn undone(self, now: Option<Payload>, entity: u64, types: &StoredTypes) -> Option<Payload> {
        let Self { name, before, after } = self;
        let is_unchanged_since =
            now.as_ref().map(Payload::fingerprint) == after.as_ref().map(Payload::fingerprint);
        if is_unchanged_since || names::is_reserved(&name) {
            return before;
        }
        let merge = || {
            let stored = types.iter().find(|stored| stored.name == name)?;
            (stored.undo)([before.as_ref()?, after.as_ref()?, now.as_ref()?])
        };
        merge().or_else(|| {
            warn!(
                "an action that never committed had written the `{name}` of stored entity {entity}, \
                 and a system's later change cannot be told from it, so both are undone"
            );
            before
        })
    }
}

/// Undoes every action that has a record among `rows`. Returns the changes, which must be stored too.
pub(crate) fn apply(rows: &mut Vec<Row>, types: &StoredTypes) -> Result<RowEdits, Fault> {
    let mut repairs = RowEdits::new();
    for record in rows.iter().filter(|row| row.name.starts_with(PREFIX)) {
        let entity = record.entity;
        let changes: Vec<Change> =
            format::decode(&record.payload()?.body).map_err(Fault::Damaged)?;
        for change in changes {
            let name = change.name.clone();
            let now = rows.iter().find(|row| row.entity == entity && row.name == name);
            let undone = change.undone(now.map(Row::payload).transpose()?, entity, types);
            let bytes = undone.map(|payload| Row::new(entity, &name, &payload).bytes);
            repairs.insert((entity, name), bytes);
        }
        repairs.insert((entity, record.name.clone()), None);
    }
    if !repairs.is_empty() {
        rows.retain(|row| !repairs.contains_key(&(row.entity, row.name.clone())));
        for ((entity, name), bytes) in repairs.clone() {
            if let Some(bytes) = bytes {
                rows.push(Row { entity, name, bytes });
            }
        }
    }
    Ok(repairs)
}

/// Adds to a batch those of the repairs that the batch does not supersede.
pub(crate) fn add_repairs(batch: &mut Batch, mut repairs: RowEdits) {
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
