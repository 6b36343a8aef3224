//! What redb reads and writes: a locked file, and a view of one that changes nothing.

use std::{
    collections::BTreeMap,
    fs::{File, TryLockError},
    io::{self, Read, Seek, SeekFrom, Write},
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use redb::{BackendError, StorageBackend};

use crate::error::Fault;

/// A server that has just been stopped may take a moment to let go.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

type Outcome<T> = Result<T, BackendError>;

pub(crate) fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// redb's own file gives up its lock whenever the database closes, as it must after a failed write.
#[derive(Debug)]
pub(crate) struct LockedFile(Mutex<File>);

impl LockedFile {
    pub fn open(path: &Path, create: bool) -> Result<Self, Fault> {
        let file = File::options().read(true).write(true).create(create).open(path);
        let file = file.map_err(Fault::unavailable)?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        let mut locked = file.try_lock();
        while matches!(locked, Err(TryLockError::WouldBlock)) && Instant::now() < deadline {
            std::thread::sleep(LOCK_PATIENCE / 100);
            locked = file.try_lock();
        }
        match locked {
            Ok(()) => Ok(Self(Mutex::new(file))),
            Err(TryLockError::WouldBlock) => Err(Fault::Locked),
            Err(TryLockError::Error(cause)) => Err(Fault::unavailable(cause)),
        }
    }

    fn at(&self, offset: u64, work: impl FnOnce(&mut File) -> io::Result<()>) -> Outcome<()> {
        let mut file = lock(&self.0);
        file.seek(SeekFrom::Start(offset)).and_then(|_| work(&mut file)).map_err(BackendError::Io)
    }
}

impl StorageBackend for LockedFile {
    fn len(&self) -> Outcome<u64> {
        Ok(lock(&self.0).metadata().map_err(BackendError::Io)?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        self.at(offset, |file| file.read_exact(out))
    }

    fn set_len(&self, len: u64) -> Outcome<()> {
        lock(&self.0).set_len(len).map_err(BackendError::Io)
    }

    fn sync_data(&self) -> Outcome<()> {
        lock(&self.0).sync_data().map_err(BackendError::Io)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Outcome<()> {
        self.at(offset, |file| file.write_all(data))
    }
}

/// Lends a disk to one database, so that it outlasts it.
#[derive(Clone, Debug)]
pub(crate) struct Lent(pub Arc<dyn StorageBackend>);

impl StorageBackend for Lent {
    fn len(&self) -> Outcome<u64> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        self.0.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Outcome<()> {
        self.0.set_len(len)
    }

    fn sync_data(&self) -> Outcome<()> {
        self.0.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Outcome<()> {
        self.0.write(offset, data)
    }
}

const PAGE: u64 = 4_096;

/// Keeps writes in memory. redb writes to a file just to open it, and more to recover it after a
/// crash, and a world that is then refused must be left as it was.
#[derive(Debug)]
pub(crate) struct Draft {
    disk: Lent,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// How much of the disk still shows through.
    original: u64,
    pages: BTreeMap<u64, Vec<u8>>,
}

/// Each page that a range of bytes touches, with the range's part in the page and in itself.
fn spans(offset: u64, len: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>, usize)> {
    let end = offset + len as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let (from, to) = (offset.max(page * PAGE), end.min((page + 1) * PAGE));
        (page, (from - page * PAGE) as usize..(to - page * PAGE) as usize, (from - offset) as usize)
    })
}

impl Draft {
    pub fn over(disk: Lent) -> Outcome<Self> {
        let len = disk.len()?;
        Ok(Self {
            disk,
            changes: Mutex::new(Changes { len, original: len, pages: BTreeMap::new() }),
        })
    }

    fn read_original(&self, original: u64, offset: u64, out: &mut [u8]) -> Outcome<()> {
        let (shown, beyond) =
            out.split_at_mut(out.len().min(original.saturating_sub(offset) as usize));
        beyond.fill(0);
        if shown.is_empty() { Ok(()) } else { self.disk.read(offset, shown) }
    }
}

impl StorageBackend for Draft {
    fn len(&self) -> Outcome<u64> {
        Ok(lock(&self.changes).len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        let changes = lock(&self.changes);
        if offset.saturating_add(out.len() as u64) > changes.len {
            return Err(BackendError::Io(io::ErrorKind::UnexpectedEof.into()));
        }
        self.read_original(changes.original, offset, out)?;
        for (page, part, at) in spans(offset, out.len()) {
            if let Some(page) = changes.pages.get(&page) {
                out[at..at + part.len()].copy_from_slice(&page[part]);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Outcome<()> {
        let mut changes = lock(&self.changes);
        (changes.len, changes.original) = (len, changes.original.min(len));
        changes.pages.split_off(&len.div_ceil(PAGE));
        Ok(())
    }

    fn sync_data(&self) -> Outcome<()> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Outcome<()> {
        let changes = &mut *lock(&self.changes);
        for (number, part, at) in spans(offset, data.len()) {
            let mut page = changes.pages.remove(&number).unwrap_or_default();
            if page.is_empty() {
                page.resize(PAGE as usize, 0);
                self.read_original(changes.original, number * PAGE, &mut page)?;
            }
            page[part.clone()].copy_from_slice(&data[at..at + part.len()]);
            changes.pages.insert(number, page);
        }
        Ok(())
    }
}
