//! TOML files that people write, however they type them and their editors save them.

mod advice;
mod lenient;
mod text;
mod zones;

use std::{fmt, fs::File, io::Read, ops::Range, path::Path};

use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use self::{advice::Table, lenient::Lenient};

const MAX_BYTES: usize = 1 << 20;
/// Of tables and lists, one inside another.
const MAX_DEPTH: usize = 32;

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
/// It may be UTF-8 or UTF-16, with or without a byte-order mark, and have any line ends. Its comments may
/// be in any code page. Keys and the words of enums may be in any case, with `-` or `_`. `40`, `40.0`
/// and `"40"` are the same number. A word needs no quotes, or may have curly ones.
///
/// A file is refused if it is over 1 MiB, or nests tables and lists more than 32 deep.
#[derive(Clone, Debug)]
pub struct TomlFile {
    name: String,
    text: String,
}

impl TomlFile {
    /// Reads it from disk.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let name = path.as_ref().display().to_string();
        let mut bytes = Vec::new();
        match File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        {
            Ok(_) => Self::from_bytes(name, &bytes),
            Err(cause) => {
                Err(FileError { name, line: None, cause: format!("it cannot be read: {cause}") })
            }
        }
    }

    /// Takes its contents. `name` is for errors.
    pub fn from_bytes(name: impl Into<String>, bytes: &[u8]) -> Result<Self, FileError> {
        let mut file = Self { name: name.into(), text: String::new() };
        if bytes.len() > MAX_BYTES {
            let limit = MAX_BYTES >> 20;
            let cause = format!("it is over the limit of {limit} MiB; is it the right file?");
            return Err(file.error(None, cause));
        }
        file.text = text::decode(bytes);
        // No text has a zero, even in a comment.
        if !file.text.contains('\0') {
            file.text = text::tidy(&file.text);
        }
        if let Some(at) = file.text.find(['\u{fffd}', '\0']) {
            return Err(
                file.error(Some(at..at), "this is not UTF-8 or UTF-16 text; save it as UTF-8")
            );
        }
        file.root()?;
        Ok(file)
    }

    /// Reads all of it as `T`. With `#[serde(deny_unknown_fields)]`, a misspelt key is refused with the
    /// nearest valid name, and a misplaced one with its table. Let `T` pass over [`zones`](Self::zones)
    /// with a field of `IgnoredAny`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        self.parse_among(|| advice::tables_of::<T>(""))
    }

    /// `tables` are all that the file may have.
    fn parse_among<T: DeserializeOwned>(
        &self,
        tables: impl FnOnce() -> Vec<Table>,
    ) -> Result<T, FileError> {
        deserialize(&self.text)
            .map_err(|error| self.error(error.span(), advice::explain(error.message(), tables)))
    }

    fn root(&self) -> Result<DeTable<'_>, FileError> {
        let too_deep = |span| {
            let cause = format!("tables and lists nest over the limit of {MAX_DEPTH} deep");
            self.error(Some(span), cause)
        };
        // This count is rough, since numbers have dots too. The exact one needs the parser.
        if let Some(at) = text::nesting_past(2 * MAX_DEPTH, &self.text) {
            return Err(too_deep(at..at));
        }
        let root = DeTable::parse(&self.text);
        let root = root.map_err(|error| self.error(error.span(), error.message()))?.into_inner();
        match root.values().find_map(|value| deeper_than(MAX_DEPTH, value)) {
            Some(span) => Err(too_deep(span)),
            None => Ok(root),
        }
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

fn deserialize<T: DeserializeOwned>(text: &str) -> Result<T, toml::de::Error> {
    T::deserialize(Lenient::new(toml::Deserializer::parse(text)?))
}

/// Where `value` has more than `levels` of tables and lists, if it has.
fn deeper_than(levels: usize, value: &Spanned<DeValue>) -> Option<Range<usize>> {
    let inside = |inner| deeper_than(levels - 1, inner);
    match value.get_ref() {
        DeValue::Table(_) | DeValue::Array(_) if levels == 0 => Some(value.span()),
        DeValue::Table(table) => table.values().find_map(inside),
        DeValue::Array(array) => array.iter().find_map(inside),
        _ => None,
    }
}
