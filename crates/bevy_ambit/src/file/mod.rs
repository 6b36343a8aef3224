//! TOML files that people write, however their editors save them.

mod zones;

use std::{fmt, ops::Range, path::Path};

use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// What serde says, and what someone who edits a file would.
const JARGON: [(&str, &str); 10] = [
    (
        "invalid type: map, expected a sequence",
        "this can be repeated, so head it with double brackets",
    ),
    (
        "invalid type: map, expected f64",
        "there is only one of these, so head it with single brackets",
    ),
    ("expected f32", "expected a number, with no quotes"),
    ("expected f64", "expected a number, with no quotes"),
    ("expected u16", "expected a whole number from 0 to 65535"),
    ("expected u32", "expected a whole number from 0 up"),
    ("expected u64", "expected a whole number from 0 up"),
    ("wanted string or table", "expected a word in quotes"),
    ("missing field `zone`", "there are no zones; give each a table headed `[[zones.zone]]`"),
    ("missing field", "missing key"),
];

/// Why a file cannot be used. It shows as `name:line: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileError {
    /// The file's.
    pub name: String,
    /// From 1, if one line is at fault.
    pub line: Option<usize>,
    /// What is wrong, and what to do.
    pub cause: String,
}

impl fmt::Display for FileError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(formatter, "{}{line}: {}", self.name, self.cause)
    }
}

impl std::error::Error for FileError {}

/// A TOML file, for a game that keeps settings of its own beside its zones. For zones alone there is
/// [`ConsistencyZones::load`](crate::ConsistencyZones::load).
///
/// It may be UTF-8 or UTF-16, with or without a byte-order mark, and have any line ends. `40` and `40.0`
/// are the same number.
#[derive(Clone, Debug)]
pub struct TomlFile {
    name: String,
    text: String,
}

impl TomlFile {
    /// Reads it from disk.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let name = path.as_ref().display().to_string();
        match std::fs::read(path) {
            Ok(bytes) => Self::from_bytes(name, &bytes),
            Err(cause) => {
                Err(FileError { name, line: None, cause: format!("it cannot be read: {cause}") })
            }
        }
    }

    /// Takes its contents. `name` is for errors.
    pub fn from_bytes(name: impl Into<String>, bytes: &[u8]) -> Result<Self, FileError> {
        let wide = |unit: fn([u8; 2]) -> u16| {
            let (pairs, rest) = bytes.as_chunks();
            let text = String::from_utf16_lossy(&Vec::from_iter(pairs.iter().copied().map(unit)));
            text + if rest.is_empty() { "" } else { "\u{fffd}" }
        };
        // TOML starts with an ASCII character, so a zero beside it can only be its other half.
        let text = match bytes {
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => wide(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => wide(u16::from_be_bytes),
            _ => String::from_utf8_lossy(bytes).into_owned(),
        };
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        let mut file = Self { name: name.into(), text };
        if let Some(at) = file.text.find(['\u{fffd}', '\0']) {
            return Err(
                file.error(Some(at..at), "this is not UTF-8 or UTF-16 text; save it as UTF-8")
            );
        }
        // serde takes `40` for either kind of number, and `40.0` for only one.
        let mut whole = Vec::new();
        let root = DeTable::parse(&file.text).map_err(|error| file.explain(&error))?;
        root.get_ref().values().for_each(|value| find_whole(value, &mut whole));
        whole.sort_by_key(|(span, _)| std::cmp::Reverse(span.start));
        whole
            .into_iter()
            .for_each(|(span, number)| file.text.replace_range(span, &number.to_string()));
        Ok(file)
    }

    /// Reads all of it as `T`. With `#[serde(deny_unknown_fields)]`, a misspelt key is refused with the
    /// nearest valid name. Let `T` pass over [`zones`](Self::zones) with a field of `IgnoredAny`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        toml::from_str(&self.text).map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &toml::de::Error) -> FileError {
        let plain = |message: String, (jargon, words): (&str, &str)| message.replace(jargon, words);
        self.error(error.span(), JARGON.into_iter().fold(with_suggestion(error.message()), plain))
    }

    fn error(&self, span: Option<Range<usize>>, cause: impl Into<String>) -> FileError {
        let before = span.and_then(|span| self.text.get(..span.start));
        FileError {
            name: self.name.clone(),
            line: before.map(|text| 1 + text.matches('\n').count()),
            cause: cause.into(),
        }
    }
}

/// Lists each number such as `40.0`, with its value.
fn find_whole(value: &Spanned<DeValue>, found: &mut Vec<(Range<usize>, i64)>) {
    match value.get_ref() {
        DeValue::Table(table) => table.values().for_each(|value| find_whole(value, found)),
        DeValue::Array(array) => array.iter().for_each(|value| find_whole(value, found)),
        DeValue::Float(float) => {
            let whole = float
                .as_str()
                .parse::<f64>()
                .ok()
                .filter(|it| it.fract() == 0.0 && it.abs() < 1e15);
            found.extend(whole.map(|whole| (value.span(), whole as i64)));
        }
        _ => {}
    }
}

/// Rewrites serde's list of the valid names, which it gives in backquotes after the unknown one.
fn with_suggestion(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let kind = [("unknown field", "key"), ("unknown variant", "value")]
        .into_iter()
        .find(|it| message.starts_with(it.0));
    let (Some((_, kind)), Some(unknown), valid) = (kind, names.next(), Vec::from_iter(names))
    else {
        return message.into();
    };
    let likeness =
        |name: &&&str| (strsim::jaro_winkler(&unknown.to_lowercase(), name) * 1e6) as u32;
    match valid.iter().max_by_key(likeness) {
        Some(nearest) => format!(
            "unknown {kind} `{unknown}`; the nearest is `{nearest}`, of {}",
            valid.join(", ")
        ),
        None => message.into(),
    }
}
