//! Lets a tool read a file that a server has open.
//!
//! Only the server's process can read such a file consistently. So the tool leaves a request beside it, with a random
//! number. After its next commit, the server copies the world to a file that is named by that number. Whoever may
//! write to the folder can ask, and the copy has the world's own permissions.

use std::{
    fs,
    ops::Bound,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use bevy::log::{info, warn};
use redb::Database;

use super::{reader::FileReader, replacement::NewFile};
use crate::{
    backend::{
        Reader, Replacement,
        disk::{LockedFile, draft_path},
    },
    error::Fault,
};

/// How long a tool waits for a server that shows no sign of making the copy.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A copy as old as this was left by a tool that was killed.
const ABANDONED_AFTER: Duration = Duration::from_secs(600);

/// The files of one request.
#[derive(Clone)]
struct Request {
    /// With symbolic links followed, so that both sides agree on it.
    world: PathBuf,
    number: u64,
}

fn resolve(world: &Path) -> PathBuf {
    fs::canonicalize(world).unwrap_or_else(|_| world.into())
}

fn request_path(world: &Path) -> PathBuf {
    world.with_added_extension("snapshot-request")
}

impl Request {
    fn waiting_at(world: &Path) -> Option<Self> {
        let number = u64::from_le_bytes(fs::read(request_path(world)).ok()?.try_into().ok()?);
        Some(Self { world: world.into(), number })
    }

    fn copy(&self) -> PathBuf {
        self.world.with_added_extension(format!("snapshot-{:016x}", self.number))
    }

    /// It holds the cause of a failure.
    fn failure(&self) -> PathBuf {
        self.copy().with_added_extension("failed")
    }

    /// It may displace another tool's request, which that tool then posts again.
    fn post(&self) -> std::io::Result<()> {
        let draft = self.copy().with_added_extension("request");
        fs::write(&draft, self.number.to_le_bytes())?;
        fs::rename(draft, request_path(&self.world))
    }

    fn withdraw(&self) {
        if Self::waiting_at(&self.world).is_some_and(|waiting| waiting.number == self.number) {
            _ = fs::remove_file(request_path(&self.world));
        }
    }
}

/// The tool's side. It reads the file itself if no server has it. `None` if there is no file.
pub(crate) fn read_file(path: &Path) -> Result<Option<FileReader>, Fault> {
    if !path.try_exists().map_err(Fault::unavailable)? {
        return Ok(None);
    }
    let request = Request { world: resolve(path), number: fastrand::u64(..) };
    let file = await_file(&request);
    request.withdraw();
    // A copy that is open can still be read.
    for leftover in [request.copy(), draft_path(&request.copy()), request.failure()] {
        _ = fs::remove_file(leftover);
    }
    FileReader::alone(file?).map(Some)
}

/// Waits until either the world or the server's copy of it can be opened.
fn await_file(request: &Request) -> Result<LockedFile, Fault> {
    let (mut last_write, mut waiting_since) = (None, Instant::now());
    while waiting_since.elapsed() < PATIENCE {
        match LockedFile::open_to_read(&request.world) {
            Err(Fault::Locked) => {}
            result => return result,
        }
        // These are looked at in the order in which the server goes through them, so that none is missed.
        let is_posted = request_path(&request.world).exists();
        let written =
            fs::metadata(draft_path(&request.copy())).and_then(|file| file.modified()).ok();
        if request.copy().exists() {
            match LockedFile::open_to_read(&request.copy()) {
                Err(Fault::Locked) => {}
                result => return result,
            }
        } else if let Some(cause) =
            fs::read_to_string(request.failure()).ok().filter(|text| !text.is_empty())
        {
            return Err(Fault::Unavailable(format!("its server could not copy it: {cause}")));
        } else if !is_posted && written.is_none() {
            request.post().map_err(|cause| {
                Fault::Unavailable(format!(
                    "a server has it open, and a request for a copy cannot be left in its folder: {cause}"
                ))
            })?;
        }
        if written.is_some() && written != last_write {
            (last_write, waiting_since) = (written, Instant::now());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Err(Fault::Unavailable(format!(
        "the process that has it open has made no copy in {PATIENCE:?}; check that the server is running its frames \
         and can write to the folder, or stop it"
    )))
}

/// The server's side.
pub(super) struct SnapshotServer {
    world: PathBuf,
    last_request: Option<u64>,
    copying: Option<(JoinHandle<()>, Arc<AtomicBool>)>,
}

impl SnapshotServer {
    pub fn new(world: &Path) -> Self {
        Self { world: resolve(world), last_request: None, copying: None }
    }

    /// Starts to copy the database as it is now, if a tool has asked and no copy is being made.
    pub fn answer_request(&mut self, database: &Database) {
        if self.copying.as_ref().is_some_and(|(thread, _)| !thread.is_finished()) {
            return;
        }
        let Some(request) = Request::waiting_at(&self.world) else { return };
        if self.last_request.replace(request.number) == Some(request.number) {
            return request.withdraw();
        }
        let reader = FileReader::beside_writer(database);
        let is_cancelled = Arc::new(AtomicBool::new(false));
        let flag = is_cancelled.clone();
        let work = move || {
            remove_abandoned_copies(&request.world);
            match reader.and_then(|reader| copy(reader, &request, &flag)) {
                Ok(()) => info!("{} has been copied for a tool", request.world.display()),
                // The tool finds the world free, or asks again.
                Err(_) if flag.load(Ordering::Relaxed) => {}
                Err(fault) => {
                    let error = fault.into_open_error(request.copy().display().to_string());
                    warn!("a tool has asked for a copy of the world, but {error}");
                    _ = fs::write(request.failure(), error.to_string());
                }
            }
        };
        let thread = std::thread::Builder::new().name("ambit snapshot".into()).spawn(work);
        self.copying = thread.ok().map(|thread| (thread, is_cancelled));
    }

    /// Gives up the copy that is being made, so that the database can close.
    pub fn cancel(&mut self) {
        if let Some((thread, is_cancelled)) = self.copying.take() {
            is_cancelled.store(true, Ordering::Relaxed);
            _ = thread.join();
            self.last_request = None;
        }
    }
}

impl Drop for SnapshotServer {
    fn drop(&mut self) {
        self.cancel();
    }
}

fn copy(mut reader: FileReader, request: &Request, is_cancelled: &AtomicBool) -> Result<(), Fault> {
    let Some(mut file) = NewFile::create(&request.copy(), false)? else { return Ok(()) };
    file.take_permissions_of(&request.world).map_err(Fault::unavailable)?;
    request.withdraw();
    let mut page = reader.page(Bound::Unbounded)?;
    while let Some(last) = page.last() {
        if is_cancelled.load(Ordering::Relaxed) {
            return Err(Fault::unavailable("the world is closing"));
        }
        let next = reader.page(Bound::Excluded((last.entity, &last.name)))?;
        file.add(std::mem::replace(&mut page, next))?;
    }
    Box::new(file).finish()
}

fn remove_abandoned_copies(world: &Path) {
    let (Some(folder), Some(name)) = (world.parent(), world.file_name()) else { return };
    let prefix = format!("{}.snapshot-", name.to_string_lossy());
    let is_copy = |name: &str| {
        let number = name.strip_prefix(&prefix).and_then(|rest| rest.split('.').next());
        number.is_some_and(|number| number.len() == 16 && u64::from_str_radix(number, 16).is_ok())
    };
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let age =
            entry.metadata().and_then(|file| file.modified()).ok().and_then(|at| at.elapsed().ok());
        if is_copy(&entry.file_name().to_string_lossy())
            && age.is_some_and(|age| age > ABANDONED_AFTER)
        {
            _ = fs::remove_file(entry.path());
        }
    }
}
