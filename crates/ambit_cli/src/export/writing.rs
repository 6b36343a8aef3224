//! Writes an export.

use std::io::Write;

use ambit_core::codec::Shape;
use base64::prelude::*;
use bevy_ambit_store::admin::{AdminError, KnownShapes, RowKind, Snapshot, StoredRow};
use indicatif::ProgressBar;

use super::{
    FORMAT,
    from_json::from_json,
    to_json::{push, push_integer, to_json},
};
use crate::error::Error;

pub fn write(
    snapshot: &mut Snapshot,
    mut output: impl Write,
    skips_damaged: bool,
    progress: &ProgressBar,
) -> Result<(), Error> {
    let shapes = KnownShapes::read(snapshot)?;
    writeln!(output, r#"{{"ambit_export":{FORMAT}}}"#).map_err(Error::Output)?;
    let mut write_row = |row: &StoredRow| {
        progress.inc(1);
        output.write_all(line(row, &shapes).as_bytes()).map_err(Error::Output)
    };
    // The shapes come first, so that an import can read each value as it comes.
    let is_shape = |row: &StoredRow| matches!(row.kind(), RowKind::Shape(..));
    for row in snapshot.global_rows() {
        match row {
            Ok(row) if is_shape(&row) => write_row(&row)?,
            // The next loop comes to the same row.
            Ok(_) | Err(AdminError::DamagedRow { .. }) => {}
            Err(other) => return Err(other.into()),
        }
    }
    for row in snapshot.rows() {
        match row {
            Ok(row) if is_shape(&row) => {}
            Ok(row) => write_row(&row)?,
            Err(AdminError::DamagedRow { entity, name }) if skips_damaged => {
                progress.suspend(|| {
                    eprintln!("warning: `{name}` of entity {entity} is damaged, and is left out")
                });
            }
            Err(other) => return Err(other.into()),
        }
    }
    writeln!(output, r#"{{"end":true}}"#).and_then(|()| output.flush()).map_err(Error::Output)
}

fn line(row: &StoredRow, shapes: &KnownShapes) -> String {
    let mut line = String::from(r#"{"entity":"#);
    push_integer(&mut line, false, row.entity.into());
    line += r#","name":"#;
    push(&mut line, &row.name);
    line += r#","version":"#;
    push_integer(&mut line, false, row.version.into());
    for (position, id) in row.references.iter().enumerate() {
        line += if position == 0 { r#","references":["# } else { "," };
        push_integer(&mut line, false, (*id).into());
    }
    if !row.references.is_empty() {
        line += "]";
    }
    match shapes.of(row).and_then(|shape| exact_json(shape, &row.body)) {
        Some(value) => line += &format!(r#","value":{value}"#),
        None => line += &format!(r#","bytes":"{}""#, BASE64_STANDARD.encode(&row.body)),
    }
    line + "}\n"
}

/// `None` unless an import would give the same bytes. For one, `Some(None)` and `None` are both null.
pub(super) fn exact_json(shape: &Shape, body: &[u8]) -> Option<String> {
    let json = to_json(shape, body).ok()?;
    let imported = from_json(shape, &serde_json::from_str(&json).ok()?).ok()?;
    (imported == body).then_some(json)
}
