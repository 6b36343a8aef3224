//! Reads an export into a new world.

use std::io::{BufRead, Read};

use base64::prelude::*;
use bevy_ambit_store::admin::{AdminError, KnownShapes, NewWorld, StoredRow};
use indicatif::ProgressBar;
use serde_json::{Map, Value};

use super::{
    FORMAT,
    from_json::{from_json, integer},
};
use crate::error::Error;

/// It keeps a file that has no line ends from filling the memory.
const LONGEST_LINE: u64 = 1 << 29;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const FIELDS: [&str; 6] = ["entity", "name", "version", "references", "value", "bytes"];
const NOT_AN_EXPORT: &str =
    r#"an export starts with {"ambit_export":1}; for a world's own file, use `world restore`"#;

type Object = Map<String, Value>;

/// The input's objects, one to a line.
struct Lines<R> {
    input: R,
    /// Of the last line read.
    number: u64,
    buffer: Vec<u8>,
}

impl<R: BufRead> Lines<R> {
    fn error(&self, cause: impl Into<String>) -> Error {
        // The cause may quote the input, which must not steer the terminal.
        Error::Line {
            line: self.number.max(1),
            cause: cause.into().replace(char::is_control, "\u{fffd}"),
        }
    }

    fn next(&mut self) -> Result<Option<Object>, Error> {
        loop {
            self.buffer.clear();
            let read = (&mut self.input).take(LONGEST_LINE).read_until(b'\n', &mut self.buffer);
            match read.map_err(|cause| self.error(format!("the input cannot be read: {cause}")))?
                as u64
            {
                0 => return Ok(None),
                LONGEST_LINE => return Err(self.error("the next line is over 512 MiB long")),
                _ => self.number += 1,
            }
            let line =
                self.buffer.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.buffer).trim_ascii_end();
            if !line.is_empty() {
                return parse(line, self.number).map(Some).map_err(|cause| self.error(cause));
            }
        }
    }
}

fn parse(line: &[u8], number: u64) -> Result<Object, String> {
    match line {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{', 0, ..] | [0, b'{', ..] => {
            return Err("the input is UTF-16; save it as UTF-8, or export it with --output".into());
        }
        [0x1f, 0x8b, ..] => return Err("the input is compressed; pipe it through `gunzip`".into()),
        [b'r', b'e', b'd', b'b', ..] if number == 1 => return Err(NOT_AN_EXPORT.into()),
        _ => {}
    }
    let text = str::from_utf8(line).map_err(|_| "it is not UTF-8; save the file as that")?;
    match serde_json::from_str(text) {
        Ok(Value::Object(object)) => Ok(object),
        Ok(_) => Err("it is not a JSON object".into()),
        Err(_) if text.contains("}\r{") => Err("its lines end in CR alone; save the file with LF or CRLF".into()),
        Err(error) if error.is_eof() => {
            Err("its JSON is unfinished; the file is cut short, or an object is spread over several lines".into())
        }
        Err(error) => {
            let message = error.to_string();
            let cause = message.split(" at line ").next().unwrap_or_default();
            Err(format!("it is not JSON: {cause} at column {}", error.column()))
        }
    }
}

pub fn read(input: impl BufRead, mut world: NewWorld, progress: &ProgressBar) -> Result<(), Error> {
    let mut lines = Lines { input, number: 0, buffer: Vec::new() };
    let first = lines.next()?.ok_or_else(|| lines.error("the input is empty"))?;
    match first.get("ambit_export").and_then(integer) {
        Some(FORMAT) => {}
        Some(other) => {
            return Err(lines.error(format!(
                "the export has format {other}; import it with the release that made it"
            )));
        }
        None => return Err(lines.error(NOT_AN_EXPORT)),
    }
    let at_line = |lines: &Lines<_>, error| match error {
        AdminError::Invalid(cause) => lines.error(cause),
        other => other.into(),
    };
    let mut shapes = KnownShapes::default();
    loop {
        let Some(object) = lines.next()? else {
            return Err(
                lines.error(r#"the input ends with no {"end":true}, so it has been cut short"#)
            );
        };
        if object.len() == 1 && object.get("end") == Some(&Value::Bool(true)) {
            break;
        }
        let row = row(&object, &shapes).map_err(|cause| lines.error(cause))?;
        shapes.learn(&row).map_err(|cause| lines.error(format!("it is not a shape: {cause}")))?;
        world.add(row).map_err(|error| at_line(&lines, error))?;
        progress.inc(1);
    }
    if lines.next()?.is_some() {
        return Err(lines.error(r#"it comes after {"end":true}; move it above that line"#));
    }
    world.finish().map_err(|error| at_line(&lines, error))
}

fn row(object: &Object, shapes: &KnownShapes) -> Result<StoredRow, String> {
    if let Some(unknown) = object.keys().find(|key| !FIELDS.contains(&key.as_str())) {
        return Err(format!("a row has no field `{unknown}`; it may have {}", FIELDS.join(", ")));
    }
    let field =
        |name: &str| object.get(name).ok_or_else(|| format!("the field `{name}` is missing"));
    let references = match object.get("references") {
        Some(ids) => ids.as_array().and_then(|ids| ids.iter().map(integer).collect()),
        None => Some(Vec::new()),
    };
    let mut row = StoredRow {
        entity: integer(field("entity")?).ok_or("`entity` must be an id")?,
        name: field("name")?.as_str().ok_or("`name` must be a string")?.into(),
        version: integer(field("version")?).ok_or("`version` must be a whole number")?,
        references: references.ok_or("`references` must be an array of ids")?,
        body: Vec::new(),
    };
    row.body = match (object.get("value"), object.get("bytes")) {
        (Some(value), None) => {
            let shape = shapes.of(&row).ok_or_else(|| {
                format!(
                    "no earlier line has the shape of version {} of `{}`",
                    row.version, row.name
                )
            })?;
            from_json(shape, value).map_err(|cause| format!("in `{}`, {cause}", row.name))?
        }
        (None, Some(bytes)) => bytes
            .as_str()
            .and_then(|text| BASE64_STANDARD.decode(text).ok())
            .ok_or("`bytes` must be in base64")?,
        _ => return Err("a row must have either `value` or `bytes`".into()),
    };
    Ok(row)
}
