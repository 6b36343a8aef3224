//! Writes a whole world under another name, and then renames it.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend};

use super::table::{ROWS, catch_panics, database, key};
use crate::{
    backend::{
        Replacement,
        disk::{LockedFile, SharedDisk, draft_path, rename_durably},
    },
    error::Fault,
    format::Row,
};

pub(crate) struct NewFile {
    database: Database,
    unfinished: Unfinished,
    path: PathBuf,
    /// Keeps servers out of the world that it replaces.
    old: Option<LockedFile>,
}

/// A locked file that is deleted when this is dropped, unless its path has been taken.
struct Unfinished {
    path: Option<PathBuf>,
    disk: SharedDisk,
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            _ = fs::remove_file(path);
        }
    }
}

/// A memory stick's file system may have no permissions.
fn ignore_unsupported(error: io::Error) -> io::Result<()> {
    match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported => Ok(()),
        _ => Err(error),
    }
}

impl NewFile {
    /// `None` if there is a file at `path`, which may not be overwritten. On Unix, a new file is its owner's alone.
    pub fn create(path: &Path, may_overwrite: bool) -> Result<Option<Self>, Fault> {
        if !path.try_exists().map_err(Fault::unavailable)? {
            return Self::begin(path.into(), None).map(Some);
        }
        if !may_overwrite {
            return Ok(None);
        }
        // A symbolic link goes on leading to the world.
        let path = fs::canonicalize(path).map_err(Fault::unavailable)?;
        let old = LockedFile::open(&path, false)?;
        let file = Self::begin(path.clone(), Some(old))?;
        file.take_permissions_of(&path).map_err(Fault::unavailable)?;
        Ok(Some(file))
    }

    fn begin(path: PathBuf, old: Option<LockedFile>) -> Result<Self, Fault> {
        let temporary = draft_path(&path);
        let disk = SharedDisk(Arc::new(LockedFile::open(&temporary, true)?));
        let unfinished = Unfinished { path: Some(temporary), disk };
        #[cfg(unix)]
        fs::set_permissions(draft_path(&path), std::os::unix::fs::PermissionsExt::from_mode(0o600))
            .or_else(ignore_unsupported)
            .map_err(Fault::unavailable)?;
        unfinished.disk.set_len(0).map_err(Fault::unavailable)?;
        let database = catch_panics(|| database(unfinished.disk.clone(), false))?;
        let mut file = Self { database, unfinished, path, old };
        // This makes the table.
        file.add(Vec::new())?;
        Ok(file)
    }

    /// Gives it to those who may use `model`, and to nobody else.
    pub(super) fn take_permissions_of(&self, model: &Path) -> io::Result<()> {
        let (model, own) = (fs::metadata(model)?, draft_path(&self.path));
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, chown};
            // Only root may do this, and it is root's file that a server could not open.
            _ = chown(&own, Some(model.uid()), Some(model.gid()));
        }
        fs::set_permissions(own, model.permissions()).or_else(ignore_unsupported)
    }
}

impl Replacement for NewFile {
    fn add(&mut self, rows: Vec<Row>) -> Result<(), Fault> {
        catch_panics(|| {
            let transaction = self.database.begin_write()?;
            let mut table = transaction.open_table(ROWS)?;
            for row in &rows {
                table.insert(&key(row.entity, &row.name)[..], &row.bytes[..])?;
            }
            drop(table);
            Ok(transaction.commit()?)
        })
    }

    fn contains(&mut self, entity: u64, name: &str) -> Result<bool, Fault> {
        catch_panics(|| {
            let table = self.database.begin_read()?.open_table(ROWS)?;
            Ok(table.get(&key(entity, name)[..])?.is_some())
        })
    }

    fn finish(self: Box<Self>) -> Result<(), Fault> {
        let Self { database, mut unfinished, path, old } = *self;
        drop(database);
        unfinished.disk.sync_data().map_err(Fault::unavailable)?;
        if old.is_none() && path.exists() {
            return Err(Fault::Locked);
        }
        rename_durably(&draft_path(&path), &path).map_err(Fault::unavailable)?;
        unfinished.path = None;
        Ok(())
    }
}
