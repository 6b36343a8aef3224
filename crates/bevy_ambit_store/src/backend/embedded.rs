//! Rows in a redb file.

use std::{
    io::ErrorKind,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
};

use redb::{
    AccessGuard, Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition,
};

use super::{
    Backend, Condition, Select, SharedBackend,
    disk::{CopyOnWrite, LockedFile, SharedDisk},
};
use crate::{
    error::Fault,
    format::{Batch, GLOBAL, HEADER, Row},
};

/// Plain bytes, whose encoding no release of redb can change.
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("ambit_rows");
/// The world is in memory already, so redb's default of 1 GiB would be a second copy.
const CACHE_BYTES: usize = 32 << 20;

pub(crate) struct Embedded {
    database: Option<Database>,
    disk: SharedDisk,
}

/// The id comes first and is big-endian, so that an entity's rows are one range.
fn key(entity: u64, name: &str) -> Vec<u8> {
    [&entity.to_be_bytes(), name.as_bytes()].concat()
}

type Entry<'a> = (AccessGuard<'a, &'static [u8]>, AccessGuard<'a, &'static [u8]>);

fn row(entry: Result<Entry, redb::StorageError>) -> Result<Row, redb::Error> {
    let (key, value) = entry?;
    let row = key.value().split_first_chunk().and_then(|(entity, name)| {
        let name = String::from_utf8(name.into()).ok()?;
        Some(Row { entity: u64::from_be_bytes(*entity), name, bytes: value.value().into() })
    });
    row.ok_or_else(|| redb::Error::Corrupted("a row has no name".into()))
}

fn database(disk: impl StorageBackend, verify: bool) -> Result<Database, redb::Error> {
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
fn catch_panics<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| Fault::damaged("its pages make no sense"))?
        .map_err(fault)
}

impl Embedded {
    pub fn on(disk: Arc<dyn StorageBackend>) -> Self {
        Self { database: None, disk: SharedDisk(disk) }
    }

    pub fn open(path: &Path) -> Result<Self, Fault> {
        if path.try_exists().map_err(Fault::unavailable)? {
            let file = LockedFile::open(path, false)?;
            // No world is ever empty under its own name, so this is what is left of one.
            if file.len().map_err(Fault::unavailable)? == 0 {
                return Err(Fault::damaged("it is empty"));
            }
            return Ok(Self::on(Arc::new(file)));
        }
        // Made under another name, so that a crash cannot leave half a file to be refused later.
        let temporary = path.with_added_extension("new");
        let made = Self::on(Arc::new(LockedFile::open(&temporary, true)?));
        if path.exists() {
            return Err(Fault::Locked);
        }
        made.disk.set_len(0).map_err(Fault::unavailable)?;
        catch_panics(|| database(made.disk.clone(), false).map(drop))?;
        std::fs::rename(&temporary, path).map_err(Fault::unavailable)?;
        // Not every system lets a folder be opened, and those that do not need no such step.
        let folder =
            path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        if let Ok(folder) = std::fs::File::open(folder) {
            folder.sync_all().map_err(Fault::unavailable)?;
        }
        Ok(made)
    }
}

impl Backend for Embedded {
    fn load(&mut self) -> Result<Vec<Row>, Fault> {
        let view = CopyOnWrite::over(self.disk.clone()).map_err(Fault::unavailable)?;
        catch_panics(|| {
            let database = database(view, true)?;
            let transaction = database.begin_read()?;
            if transaction.list_tables()?.next().is_none() {
                return Ok(Vec::new());
            }
            let table = transaction.open_table(ROWS)?;
            table.iter()?.map(row).collect()
        })
    }

    fn attach(&mut self) -> Result<Option<Row>, Fault> {
        // After a failed write, redb takes no more until it is opened again.
        self.database = None;
        catch_panics(|| {
            let transaction =
                self.database.insert(database(self.disk.clone(), false)?).begin_read()?;
            if transaction.list_tables()?.next().is_none() {
                return Ok(None);
            }
            let table = transaction.open_table(ROWS)?;
            let header = table.get(&key(GLOBAL, HEADER)[..])?;
            Ok(header.map(|value| Row {
                entity: GLOBAL,
                name: HEADER.into(),
                bytes: value.value().into(),
            }))
        })
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), Fault> {
        let database =
            self.database.as_ref().ok_or_else(|| Fault::unavailable("it is not open"))?;
        catch_panics(|| {
            let mut transaction = database.begin_write()?;
            transaction.set_quick_repair(true);
            let mut table = transaction.open_table(ROWS)?;
            for &entity in &batch.despawned {
                table.retain_in(&key(entity, "")[..]..&key(entity + 1, "")[..], |_, _| false)?;
            }
            for (entity, name) in &batch.removed {
                table.remove(&key(*entity, name)[..])?;
            }
            for row in &batch.rows {
                table.insert(&key(row.entity, &row.name)[..], &row.bytes[..])?;
            }
            drop(table);
            Ok(transaction.commit()?)
        })
    }
}

/// The servers that share a file are in one process, and take turns.
impl SharedBackend for Embedded {
    fn select(&mut self, select: Select) -> Result<Vec<Row>, Fault> {
        if self.database.is_none() {
            self.attach()?;
        }
        let database = self.database.as_ref().expect("it has just been attached");
        catch_panics(|| {
            let transaction = database.begin_read()?;
            if transaction.list_tables()?.next().is_none() {
                return Ok(Vec::new());
            }
            let table = transaction.open_table(ROWS)?;
            let between = |from: Vec<u8>, to: Vec<u8>| {
                table.range(&from[..]..&to[..])?.map(row).collect::<Result<Vec<_>, _>>()
            };
            match select {
                Select::All => table.iter()?.map(row).collect(),
                Select::Entities(ids) => {
                    let all = ids
                        .iter()
                        .map(|id| between(key(*id, ""), [&id.to_be_bytes()[..], &[0xff]].concat()));
                    Ok(all.collect::<Result<Vec<_>, _>>()?.concat())
                }
                Select::One(id, name) => between(key(id, name), [key(id, name), vec![0]].concat()),
                Select::Holder(name) => {
                    let is_other =
                        |entry: &Entry| entry.0.value().get(8..) != Some(name.as_bytes());
                    table
                        .iter()?
                        .filter(|entry| !entry.as_ref().is_ok_and(is_other))
                        .map(row)
                        .collect()
                }
            }
        })
    }

    fn commit_if(&mut self, conditions: &[Condition], batch: &Batch) -> Result<bool, Fault> {
        for (entity, name, expected) in conditions {
            if self.select(Select::One(*entity, name))?.pop().map(|row| row.bytes) != *expected {
                return Ok(false);
            }
        }
        self.commit(batch).inspect_err(|_| self.database = None).map(|()| true)
    }
}
