//! Counts what a world holds.

use std::collections::BTreeMap;

use bevy_ambit_store::{
    Location,
    admin::{KnownShapes, RowKind, Snapshot, StoredRow},
};
use serde::Serialize;
use serde_json::json;

use crate::{
    error::Error,
    output::{Report, progress, table},
};

/// The values of one version of one of the game's types.
#[derive(Serialize)]
struct Values {
    name: String,
    version: u32,
    kind: &'static str,
    count: u64,
    bytes: u64,
    has_shape: bool,
}

#[derive(Default)]
struct Counts {
    rows: u64,
    entities: u64,
    sessions: u64,
    has_cluster: bool,
    values: BTreeMap<(String, u32), Values>,
}

impl Counts {
    fn add(&mut self, row: StoredRow) {
        self.rows += 1;
        match row.kind() {
            RowKind::Entity => self.entities += 1,
            RowKind::Session => self.sessions += 1,
            RowKind::ClusterRecord => self.has_cluster = true,
            RowKind::Value => {
                let StoredRow { entity, name, version, body, .. } = row;
                let kind = if entity == StoredRow::GLOBAL { "resource" } else { "component" };
                let values =
                    self.values.entry((name, version)).or_insert_with_key(|(name, _)| Values {
                        name: name.clone(),
                        version,
                        kind,
                        count: 0,
                        bytes: 0,
                        has_shape: false,
                    });
                values.count += 1;
                values.bytes += body.len() as u64;
            }
            _ => {}
        }
    }
}

pub fn info(world: &Location) -> Result<Report, Error> {
    let bar = progress("reading");
    let mut snapshot = Snapshot::open(world)?;
    let shapes = KnownShapes::read(&mut snapshot)?;
    let mut counts = Counts::default();
    for row in snapshot.rows() {
        counts.add(row?);
        bar.inc(1);
    }
    let Counts { rows, entities, sessions, has_cluster, values } = counts;
    let with_shape = |values: Values| Values {
        has_shape: shapes.recorded(&values.name, values.version).is_some(),
        ..values
    };
    let types = Vec::from_iter(values.into_values().map(with_shape));

    let header = snapshot.header();
    let facts = [
        ("world", world.to_string()),
        ("format", header.format.to_string()),
        ("clock", format!("{:.1} s", header.time.as_secs_f64())),
        ("last run by", if has_cluster { "a cluster" } else { "a single server" }.into()),
        ("entities", entities.to_string()),
        ("sessions", sessions.to_string()),
        ("rows", rows.to_string()),
    ];
    let heading = ["type", "version", "kind", "values", "bytes", "shape"].map(String::from);
    let lines = types.iter().map(|Values { name, version, kind, count, bytes, has_shape }| {
        let shape = if *has_shape { "recorded" } else { "unknown" };
        [
            name.escape_debug().to_string(),
            version.to_string(),
            (*kind).into(),
            count.to_string(),
            bytes.to_string(),
            shape.into(),
        ]
    });
    Ok(Report::new(
        format!(
            "{}\n{}",
            table(facts.map(|(name, fact)| [name.into(), fact])),
            table([heading].into_iter().chain(lines))
        ),
        json!({
            "world": world.to_string(),
            "format": header.format,
            "clock_seconds": header.time.as_secs_f64(),
            "has_cluster": has_cluster,
            "entities": entities,
            "sessions": sessions,
            "rows": rows,
            "types": types,
        }),
    ))
}
