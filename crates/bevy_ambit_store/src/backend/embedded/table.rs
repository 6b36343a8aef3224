//! How rows lie in a redb database.

use std::{
    io::ErrorKind,
    panic::{AssertUnwindSafe, catch_unwind},
};

use redb::{AccessGuard, Database, StorageBackend, TableDefinition};

use crate::{error::Fault, format::Row};

/// Plain bytes, whose encoding no release of redb can change.
pub const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("ambit_rows");
/// The world is in memory already, so redb's default of 1 GiB would be a second copy.
const CACHE_BYTES: usize = 32 << 20;

/// The id comes first and is big-endian, so that an entity's rows are one range.
pub fn key(entity: u64, name: &str) -> Vec<u8> {
    [&entity.to_be_bytes(), name.as_bytes()].concat()
}

pub type Entry<'a> = (AccessGuard<'a, &'static [u8]>, AccessGuard<'a, &'static [u8]>);

pub fn row(entry: Result<Entry, redb::StorageError>) -> Result<Row, redb::Error> {
    let (key, value) = entry?;
    let row = key.value().split_first_chunk().and_then(|(entity, name)| {
        let name = String::from_utf8(name.into()).ok()?;
        Some(Row { entity: u64::from_be_bytes(*entity), name, bytes: value.value().into() })
    });
    row.ok_or_else(|| redb::Error::Corrupted("a row has no name".into()))
}

pub fn database(disk: impl StorageBackend, verify: bool) -> Result<Database, redb::Error> {
    let mut builder = Database::builder();
    Ok(builder
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(verify)
        .create_with_backend(disk)?)
}

fn fault(error: redb::Error) -> Fault {
    match error {
        redb::Error::Io(cause)
            if !matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            Fault::unavailable(cause)
        }
        other => Fault::damaged(other),
    }
}

/// redb may panic on a file that is damaged.
pub fn catch_panics<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| Fault::damaged("its pages make no sense"))?
        .map_err(fault)
}
