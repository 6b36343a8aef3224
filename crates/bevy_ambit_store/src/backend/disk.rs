//! What redb reads and writes: a locked file, and a view of one that changes nothing.

use std::{
    collections::BTreeMap,
    fs::{File, TryLockError},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use redb::{BackendError, StorageBackend};

use crate::{error::Fault, mutex::lock};

/// A server that has just been stopped may take a moment to let go.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

type DiskResult<T> = Result<T, BackendError>;

/// redb's own file gives up its lock whenever the database closes, as it must after a failed write.
#[derive(Debug)]
pub(crate) struct LockedFile(Mutex<File>);

impl LockedFile {
    pub fn open(path: &Path, create: bool) -> Result<Self, Fault> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            // It is opened anew each time, since whoever has the lock may be putting another file in its place.
            let file = File::options().read(true).write(true).create(create).open(path);
            let file = file.map_err(Fault::unavailable)?;
            match Self::if_locked(file.try_lock(), file) {
                Err(Fault::Locked) if Instant::now() < deadline => {
                    std::thread::sleep(LOCK_TIMEOUT / 100)
                }
                result => return result,
            }
        }
    }

    /// Shares the lock with other readers, and does not wait for it.
    pub fn open_to_read(path: &Path) -> Result<Self, Fault> {
        let file = File::open(path).map_err(Fault::unavailable)?;
        Self::if_locked(file.try_lock_shared(), file)
    }

    fn if_locked(attempt: Result<(), TryLockError>, file: File) -> Result<Self, Fault> {
        match attempt {
            Ok(()) => Ok(Self(Mutex::new(file))),
            Err(TryLockError::WouldBlock) => Err(Fault::Locked),
            Err(TryLockError::Error(cause)) => Err(Fault::unavailable(cause)),
        }
    }

    fn at(&self, offset: u64, work: impl FnOnce(&mut File) -> io::Result<()>) -> DiskResult<()> {
        let mut file = lock(&self.0);
        file.seek(SeekFrom::Start(offset)).and_then(|_| work(&mut file)).map_err(BackendError::Io)
    }
}

impl StorageBackend for LockedFile {
    fn len(&self) -> DiskResult<u64> {
        Ok(lock(&self.0).metadata().map_err(BackendError::Io)?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> DiskResult<()> {
        self.at(offset, |file| file.read_exact(out))
    }

    fn set_len(&self, len: u64) -> DiskResult<()> {
        lock(&self.0).set_len(len).map_err(BackendError::Io)
    }

    fn sync_data(&self) -> DiskResult<()> {
        lock(&self.0).sync_data().map_err(BackendError::Io)
    }

    fn write(&self, offset: u64, data: &[u8]) -> DiskResult<()> {
        self.at(offset, |file| file.write_all(data))
    }
}

/// Where a world is written until it is whole. Whatever has that name is overwritten, so it is one that nobody would
/// choose. It is always the same, so that its lock keeps a second writer out, and a crash leaves at most one behind.
pub(crate) fn draft_path(world: &Path) -> PathBuf {
    world.with_added_extension("ambit-draft")
}

/// Renames a file within its folder, so that the new name survives a power cut.
pub(crate) fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    std::fs::rename(from, to)?;
    let folder = to.parent().filter(|folder| !folder.as_os_str().is_empty());
    // Not every system lets a folder be opened, and those that do not need no such step.
    File::open(folder.unwrap_or(Path::new("."))).map_or(Ok(()), |folder| folder.sync_all())
}

/// A handle to a disk, so that the disk outlasts each database that is opened on it.
#[derive(Clone, Debug)]
pub(crate) struct SharedDisk(pub Arc<dyn StorageBackend>);

impl StorageBackend for SharedDisk {
    fn len(&self) -> DiskResult<u64> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> DiskResult<()> {
        self.0.read(offset, out)
    }

    fn set_len(&self, len: u64) -> DiskResult<()> {
        self.0.set_len(len)
    }

    fn sync_data(&self) -> DiskResult<()> {
        self.0.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> DiskResult<()> {
        self.0.write(offset, data)
    }
}

const PAGE: u64 = 4_096;

/// Keeps writes in memory. redb writes to a file just to open it, and more to recover it after a
/// crash, and a world that is then refused must be left as it was.
#[derive(Debug)]
pub(crate) struct CopyOnWrite {
    disk: SharedDisk,
    writes: Mutex<Writes>,
}

#[derive(Debug)]
struct Writes {
    len: u64,
    /// How much of the disk still shows through.
    original: u64,
    pages: BTreeMap<u64, Vec<u8>>,
}

/// Each page that a range of bytes touches, with the bytes touched and their offset in the range.
fn spans(offset: u64, len: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>, usize)> {
    let end = offset + len as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let from = offset.max(page * PAGE);
        let to = end.min((page + 1) * PAGE);
        (page, (from - page * PAGE) as usize..(to - page * PAGE) as usize, (from - offset) as usize)
    })
}

impl CopyOnWrite {
    pub fn over(disk: SharedDisk) -> DiskResult<Self> {
        let len = disk.len()?;
        Ok(Self { disk, writes: Mutex::new(Writes { len, original: len, pages: BTreeMap::new() }) })
    }

    fn read_original(&self, original: u64, offset: u64, out: &mut [u8]) -> DiskResult<()> {
        let (shown, beyond) =
            out.split_at_mut(out.len().min(original.saturating_sub(offset) as usize));
        beyond.fill(0);
        if shown.is_empty() { Ok(()) } else { self.disk.read(offset, shown) }
    }
}

impl StorageBackend for CopyOnWrite {
    fn len(&self) -> DiskResult<u64> {
        Ok(lock(&self.writes).len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> DiskResult<()> {
        let writes = lock(&self.writes);
        if offset.saturating_add(out.len() as u64) > writes.len {
            return Err(BackendError::Io(io::ErrorKind::UnexpectedEof.into()));
        }
        self.read_original(writes.original, offset, out)?;
        for (page, part, at) in spans(offset, out.len()) {
            if let Some(page) = writes.pages.get(&page) {
                out[at..at + part.len()].copy_from_slice(&page[part]);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> DiskResult<()> {
        let mut writes = lock(&self.writes);
        writes.len = len;
        writes.original = writes.original.min(len);
        writes.pages.split_off(&len.div_ceil(PAGE));
        Ok(())
    }

    fn sync_data(&self) -> DiskResult<()> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> DiskResult<()> {
        let writes = &mut *lock(&self.writes);
        for (number, part, at) in spans(offset, data.len()) {
            let mut page = writes.pages.remove(&number).unwrap_or_default();
            if page.is_empty() {
                page.resize(PAGE as usize, 0);
                self.read_original(writes.original, number * PAGE, &mut page)?;
            }
            page[part.clone()].copy_from_slice(&data[at..at + part.len()]);
            writes.pages.insert(number, page);
        }
        Ok(())
    }
}
