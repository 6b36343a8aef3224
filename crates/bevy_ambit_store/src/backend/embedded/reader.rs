//! Reads a file's rows a page at a time.

use std::{ops::Bound, sync::Arc};

use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, StorageBackend};

use super::table::{ROWS, catch_panics, database, key, row};
use crate::{
    backend::{
        Reader,
        disk::{CopyOnWrite, LockedFile, SharedDisk},
    },
    error::Fault,
    format::Row,
};

const PAGE_BYTES: usize = 1 << 20;

pub(crate) struct FileReader {
    transaction: ReadTransaction,
    /// Unless a server has the database open.
    _database: Option<Database>,
}

impl FileReader {
    /// Reads the last commit of a database that stays open meanwhile.
    pub fn beside_writer(database: &Database) -> Result<Self, Fault> {
        catch_panics(|| Ok(Self { transaction: database.begin_read()?, _database: None }))
    }

    /// Verifies the file, and leaves it as it is.
    pub fn alone(file: LockedFile) -> Result<Self, Fault> {
        if file.len().map_err(Fault::unavailable)? == 0 {
            return Err(Fault::damaged("it is empty"));
        }
        let view = CopyOnWrite::over(SharedDisk(Arc::new(file))).map_err(Fault::unavailable)?;
        catch_panics(|| {
            let database = database(view, true)?;
            Ok(Self { transaction: database.begin_read()?, _database: Some(database) })
        })
    }
}

impl Reader for FileReader {
    fn page(&mut self, from: Bound<(u64, &str)>) -> Result<Vec<Row>, Fault> {
        let from = from.map(|(entity, name)| key(entity, name));
        catch_panics(|| {
            if self.transaction.list_tables()?.next().is_none() {
                return Ok(Vec::new());
            }
            let table = self.transaction.open_table(ROWS)?;
            let (mut rows, mut bytes) = (Vec::new(), 0);
            for entry in table.range((from.as_ref().map(Vec::as_slice), Bound::Unbounded))? {
                let row = row(entry)?;
                bytes += row.size();
                rows.push(row);
                if bytes >= PAGE_BYTES {
                    break;
                }
            }
            Ok(rows)
        })
    }
}
