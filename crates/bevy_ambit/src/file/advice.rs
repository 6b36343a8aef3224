//! Turns serde's errors into advice for someone who edits a file.

use std::collections::VecDeque;

use serde::de::DeserializeOwned;

use super::{deserialize, lenient::fold};

/// What serde says, and what someone who edits a file would.
const JARGON: [(&str, &str); 13] = [
    (
        "invalid type: map, expected a sequence",
        "this can be repeated, so head it with double brackets",
    ),
    ("invalid type: map, expected f64", "this is a table where a number is wanted"),
    ("expected f32", "expected a number, such as 2.5"),
    ("expected f64", "expected a number, such as 2.5"),
    ("expected a nonzero u8", "expected a whole number from 1 to 255"),
    ("expected u16", "expected a whole number from 0 to 65535"),
    ("expected u32", "expected a whole number from 0 up"),
    ("expected u64", "expected a whole number from 0 up"),
    ("expected a boolean", "expected true or false"),
    ("wanted string or table", "expected a word in quotes"),
    ("missing field `zone`", "there are no zones; give each a table headed `[[zones.zone]]`"),
    ("missing field", "missing key"),
    ("duplicate field", "duplicate key"),
];

/// A type that contains itself has no end of tables.
const MAX_PROBES: usize = 256;
/// No type has a field of this name.
const PROBE: &str = "\"?\" = 0";

/// A table that a file may have.
pub(super) struct Table {
    /// Such as `[world]`. It is empty for the top of the file.
    header: String,
    keys: Vec<String>,
}

/// The tables of `T` from `path` down, as far as they deny unknown fields.
///
/// serde lists a table's keys only when it meets an unknown one, so this gives `T` files that have one.
pub(super) fn tables_of<T: DeserializeOwned>(path: &str) -> Vec<Table> {
    let mut tables = Vec::new();
    // Each path comes with the headers of the tables around it.
    let mut open = VecDeque::from([(path.to_string(), String::new())]);
    for _ in 0..MAX_PROBES {
        let Some((path, outer)) = open.pop_front() else { break };
        let headers = match &path[..] {
            "" => vec![String::new()],
            _ => vec![format!("[{path}]"), format!("[[{path}]]")],
        };
        let table = headers.into_iter().find_map(|header| {
            let error = deserialize::<T>(&format!("{outer}\n{header}\n{PROBE}")).err()?;
            let (_, keys) = names_in(error.message(), "unknown field")?;
            Some(Table { header, keys: keys.into_iter().map(String::from).collect() })
        });
        let Some(table) = table else { continue };
        for key in &table.keys {
            let inner = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
            open.push_back((inner, format!("{outer}\n{}", table.header)));
        }
        tables.push(table);
    }
    tables
}

/// `tables` is asked only about an unknown key, which may belong in another of them.
pub(super) fn explain(message: &str, tables: impl FnOnce() -> Vec<Table>) -> String {
    let advice = if let Some((key, valid)) = names_in(message, "unknown field") {
        right_table(key, &tables()).or_else(|| nearest("key", key, &valid))
    } else if let Some((word, valid)) = names_in(message, "unknown variant") {
        nearest("value", word, &valid)
    } else {
        None
    };
    let plain = |message: String, (jargon, words)| message.replace(jargon, words);
    advice.unwrap_or_else(|| JARGON.into_iter().fold(message.into(), plain))
}

/// The unknown name and the valid ones, which serde gives in backquotes.
fn names_in<'a>(message: &'a str, kind: &str) -> Option<(&'a str, Vec<&'a str>)> {
    let mut names = message.strip_prefix(kind)?.split('`').skip(1).step_by(2);
    Some((names.next()?, names.collect()))
}

fn right_table(key: &str, tables: &[Table]) -> Option<String> {
    let folded = fold(key);
    let table = tables.iter().find(|table| table.keys.iter().any(|key| fold(key) == folded))?;
    Some(match &table.header[..] {
        "" => format!("`{key}` is in the wrong table; move it to the top, above every `[table]`"),
        header => format!("`{key}` is in the wrong table; move it under `{header}`"),
    })
}

fn nearest(kind: &str, unknown: &str, valid: &[&str]) -> Option<String> {
    if unknown.trim().is_empty() {
        return Some(format!("this {kind} is empty; give one of {}", valid.join(", ")));
    }
    let unknown = String::from_iter(unknown.chars().take(80));
    let lower = unknown.to_lowercase();
    let likeness = |name: &&&str| (strsim::jaro_winkler(&lower, name) * 1e6) as u32;
    let nearest = valid.iter().max_by_key(likeness)?;
    Some(format!("unknown {kind} `{unknown}`; the nearest is `{nearest}`, of {}", valid.join(", ")))
}
