//! Rows in a redb file.

mod reader;
mod replacement;
mod snapshots;
mod table;

use std::{path::Path, sync::Arc};

use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend};

pub(crate) use self::{replacement::NewFile, snapshots::read_file};
use self::{
    snapshots::SnapshotServer,
    table::{Entry, ROWS, catch_panics, database, key, row},
};
use super::{
    Backend, Condition, Select, SharedBackend,
    disk::{CopyOnWrite, LockedFile, SharedDisk, draft_path, rename_durably},
};
use crate::{
    error::Fault,
    format::{Batch, GLOBAL, HEADER, Row},
};

pub(crate) struct Embedded {
    /// It comes first, so that it stops reading before the database closes.
    snapshots: Option<SnapshotServer>,
    database: Option<Database>,
    disk: SharedDisk,
}

impl Embedded {
    pub fn on(disk: Arc<dyn StorageBackend>) -> Self {
        Self { snapshots: None, database: None, disk: SharedDisk(disk) }
    }

    pub fn open(path: &Path) -> Result<Self, Fault> {
        let mut opened = Self::open_or_make(path)?;
        opened.snapshots = Some(SnapshotServer::new(path));
        Ok(opened)
    }

    fn open_or_make(path: &Path) -> Result<Self, Fault> {
        if path.try_exists().map_err(Fault::unavailable)? {
            let file = LockedFile::open(path, false)?;
            // No world is ever empty under its own name, so this is what is left of one.
            if file.len().map_err(Fault::unavailable)? == 0 {
                return Err(Fault::damaged("it is empty"));
            }
            return Ok(Self::on(Arc::new(file)));
        }
        // Made under another name, so that a crash cannot leave half a file to be refused later.
        let temporary = draft_path(path);
        let made = Self::on(Arc::new(LockedFile::open(&temporary, true)?));
        if path.exists() {
            return Err(Fault::Locked);
        }
        made.disk.set_len(0).map_err(Fault::unavailable)?;
        catch_panics(|| database(made.disk.clone(), false).map(drop))?;
        rename_durably(&temporary, path).map_err(Fault::unavailable)?;
        Ok(made)
    }

    fn close(&mut self) {
        if let Some(snapshots) = &mut self.snapshots {
            snapshots.cancel();
        }
        self.database = None;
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
        self.close();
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
        })?;
        if let Some(snapshots) = &mut self.snapshots {
            snapshots.answer_request(database);
        }
        Ok(())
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
        self.commit(batch).inspect_err(|_| self.close()).map(|()| true)
    }
}
