//! An open store: when it takes a checkpoint, and what it does when the disk is slow.

use std::{mem::discriminant, time::Duration};

use bevy::{
    ecs::{change_detection::Tick, system::SystemChangeTick},
    platform::time::Instant,
    prelude::*,
};
use bevy_ambit::{
    AmbitStats, Owned,
    disabling::query_all,
    durability::call,
    durability::{self, Journal},
};

use crate::{
    backend::{self, Backend},
    changes::Changes,
    checkpoint,
    entities::Persistent,
    error::{self, Fault, PendingErrors, StoreError},
    format::{Header, Row, SESSIONS, micros},
    position,
    recovery::{self, DecodedWorld},
    settings::StoreSettings,
    undo,
    writer::Writer,
};

/// Triggered when the stored world has been spawned, before any client joins.
#[derive(Event, Clone, Debug, Reflect)]
#[reflect(Clone, Debug)]
#[non_exhaustive]
pub struct WorldOpened {
    /// Whether nothing had been stored, so that the game has to make the world.
    pub is_new: bool,
    /// How many entities were recovered.
    pub entities: usize,
}

/// Exists while the store is open.
#[derive(Resource, Reflect)]
#[reflect(Resource)]
pub struct Store {
    /// Names the file or the database, without any password.
    place: String,
    problem: Option<StoreError>,
    commits: u64,
}

/// The writer, and the state that decides when it gets the next checkpoint. Times are real.
#[derive(Resource)]
pub(crate) struct Checkpointer {
    writer: Writer,
    writer_id: u64,
    in_flight: Option<InFlight>,
    /// Whether this frame takes a checkpoint.
    is_due: bool,
    last_taken: Option<Duration>,
    /// When the oldest change was made that must be stored within the window.
    urgent_since: Option<Duration>,
    /// Segments show every position that was written up to this tick.
    tracked: Tick,
}

/// The checkpoint that the writer is committing.
#[derive(Clone, Copy)]
struct InFlight {
    number: u64,
    /// When it became urgent, or else when it was taken.
    since: Duration,
}

/// A back end for the next opening, in place of the one that the settings name.
#[cfg(test)]
#[derive(Resource)]
pub(crate) struct BackendOverride(pub std::sync::Mutex<Option<Box<dyn Backend>>>);

fn open_backend(world: &World) -> Result<Box<dyn Backend>, Fault> {
    #[cfg(test)]
    if let Some(BackendOverride(backend)) = world.get_resource()
        && let Some(backend) = backend.lock().unwrap().take()
    {
        return Ok(backend);
    }
    backend::open(&world.resource::<StoreSettings>().location)
}

/// Reads the stored world, and starts the writer only if that world is valid.
fn load(world: &World) -> Result<(Writer, DecodedWorld), Fault> {
    let mut backend = open_backend(world)?;
    let decoded = DecodedWorld::strict(backend.load()?, world)?;
    let header = decoded.header.as_ref().map(|(row, _)| row.clone());
    Ok((Writer::start(backend, header)?, decoded))
}

/// Loads the stored world into the app's, as a session starts.
pub(crate) fn open(world: &mut World) -> Result<(), String> {
    let place = world.resource::<StoreSettings>().location.to_string();
    debug!(%place, "opening the store");
    let (writer, decoded) = load(world).map_err(|fault| {
        // The server logs it, as why no session has started.
        let error = fault.into_open_error(place.clone());
        world.trigger(error.clone());
        error.to_string()
    })?;
    let is_new = decoded.is_new();
    let entities = recovery::restore(world, decoded);
    info!("{place} is open, with {entities} entities");
    let tracked = world.increment_change_tick();
    world.insert_resource(Checkpointer {
        writer,
        writer_id: fastrand::u64(..),
        in_flight: None,
        is_due: false,
        last_taken: None,
        urgent_since: None,
        tracked,
    });
    world.insert_resource(Store { place, problem: None, commits: 0 });
    world.trigger(WorldOpened { is_new, entities });
    error::trigger_pending_now(world);
    world.flush();
    Ok(())
}

/// Flushes, and takes the stored entities out of the world, which may next open another.
pub(crate) fn close(world: &mut World) {
    let flushed = commit_all(world).map_err(|error| error.report(world));
    error::trigger_pending_now(world);
    let checkpointer = world.remove_resource::<Checkpointer>();
    let Some(store) = world.remove_resource::<Store>() else { return };
    debug!(place = %store.place, commits = store.commits, "closing the store");
    if let Some(checkpointer) = checkpointer
        && flushed.is_ok()
    {
        checkpointer.writer.finish();
    }
    world.remove_resource::<Changes>();
    call(world, Journal::close, ());
    world.resource_mut::<AmbitStats>().store_lag = None;
    let mut stored = query_all::<Entity, (With<Persistent>, With<Owned>)>(world);
    let stored = Vec::from_iter(stored.iter(world));
    durability::unload(world, &stored);
}

impl Store {
    /// Stores the world as it is now, and waits for that for up to
    /// [`flush_timeout`](StoreSettings::flush_timeout). Ending the session does this, as does `AppExit`.
    /// With no store open, it does nothing. After [`StoreError::Unwritable`], all else has been stored.
    pub fn flush(world: &mut World) -> Result<(), StoreError> {
        commit_all(world)?;
        let changes = world.get_resource::<Changes>().filter(|_| world.contains_resource::<Self>());
        match changes.and_then(|changes| changes.unwritable.values().next()) {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Waits up to `patience` for the commit in progress, if there is one. Returns whether none is
    /// left. A test in virtual time calls it between frames, to give the disk its time.
    pub fn wait(world: &mut World, patience: Duration) -> bool {
        let started = Instant::now();
        while world.contains_resource::<Self>()
            && let Some(mut checkpointer) = world.get_resource_mut::<Checkpointer>()
            && checkpointer.in_flight.is_some()
        {
            match checkpointer.poll(patience.saturating_sub(started.elapsed())) {
                Some(Ok(checkpoint)) => {
                    world.resource_mut::<Journal>().set_stored(checkpoint);
                    world.resource_mut::<Self>().note_commit(checkpoint);
                }
                Some(Err(fault)) => {
                    if let Some(error) = world.resource_mut::<Self>().note_failure(fault) {
                        error.report(world);
                    }
                    if started.elapsed() >= patience {
                        return false;
                    }
                }
                None => return false,
            }
        }
        true
    }

    /// What keeps the store from keeping up now, if anything does. It was reported when it began.
    pub fn problem(&self) -> Option<&StoreError> {
        self.problem.as_ref()
    }

    /// How many commits it has made since it opened.
    pub fn commits(&self) -> u64 {
        self.commits
    }

    fn note_commit(&mut self, checkpoint: u64) {
        debug!(checkpoint, "committed a checkpoint");
        self.commits += 1;
        if self.problem.take().is_some() {
            info!("{} has caught up", self.place);
        }
    }

    /// Records a failed commit. Returns the error to report, unless commits were failing already.
    fn note_failure(&mut self, fault: Fault) -> Option<StoreError> {
        let error = fault.into_write_error(self.place.clone());
        let known = self.problem.replace(error.clone());
        known.is_none_or(|known| discriminant(&known) != discriminant(&error)).then_some(error)
    }
}

impl Checkpointer {
    /// The result of the writer's next try, if it comes within `timeout`. A success has the number of
    /// the checkpoint that is now stored.
    fn poll(&mut self, timeout: Duration) -> Option<Result<u64, Fault>> {
        let InFlight { number, .. } = self.in_flight?;
        let result = self.writer.poll(timeout)?;
        if result.is_ok() {
            self.in_flight = None;
        }
        Some(result.map(|()| number))
    }
}

pub(crate) fn is_open(store: Option<Res<Store>>, checkpointer: Option<Res<Checkpointer>>) -> bool {
    store.is_some() && checkpointer.is_some()
}

/// Tells the journal of a finished commit, or reports a failed one. It never waits.
pub(crate) fn poll_writer(
    settings: Res<StoreSettings>,
    mut checkpointer: ResMut<Checkpointer>,
    mut store: ResMut<Store>,
    mut journal: ResMut<Journal>,
    mut errors: ResMut<PendingErrors>,
) {
    journal.holds_replication = settings.hold_replication;
    match checkpointer.poll(Duration::ZERO) {
        Some(Ok(checkpoint)) => {
            journal.set_stored(checkpoint);
            store.note_commit(checkpoint);
        }
        Some(Err(fault)) => {
            if let Some(error) = store.note_failure(fault) {
                errors.report(error);
            }
        }
        None => {}
    }
}

/// Decides whether this frame takes a checkpoint, and measures how far behind the store is.
pub(crate) fn schedule_checkpoint(
    settings: Res<StoreSettings>,
    time: Res<Time<Real>>,
    ticks: SystemChangeTick,
    mut checkpointer: ResMut<Checkpointer>,
    mut store: ResMut<Store>,
    mut journal: ResMut<Journal>,
    mut stats: ResMut<AmbitStats>,
    mut errors: ResMut<PendingErrors>,
) {
    let StoreSettings { staleness, window, max_lag, .. } = *settings;
    let now = time.elapsed();
    checkpointer.tracked = ticks.this_run();
    if journal.is_urgent() {
        checkpointer.urgent_since.get_or_insert(now);
    }
    let Checkpointer { in_flight, last_taken, urgent_since, .. } = *checkpointer;

    // Half the window gathers changes, and the other half is for the commit.
    let is_wanted = journal.is_awaited()
        || urgent_since.is_some_and(|since| now - since >= window / 2)
        || last_taken.is_none_or(|last| now - last >= staleness.saturating_sub(window / 2));
    checkpointer.is_due = is_wanted && in_flight.is_none();

    let oldest_unstored = in_flight.map(|checkpoint| checkpoint.since).or(urgent_since);
    stats.store_lag = Some(oldest_unstored.map_or(Duration::ZERO, |since| now - since));
    let commit_time = last_taken.map_or(Duration::ZERO, |last| now - last);
    if in_flight.is_some() && commit_time > max_lag && store.problem.is_none() {
        let error = StoreError::Slow { place: store.place.clone(), lag: commit_time };
        store.problem = Some(error.clone());
        errors.report(error);
    }
    journal.is_behind = store.problem.is_some();
}

pub(crate) fn checkpoint_is_due(checkpointer: Option<Res<Checkpointer>>) -> bool {
    checkpointer.is_some_and(|checkpointer| checkpointer.is_due)
}

/// Gives the idle writer all that has changed.
pub(crate) fn take_checkpoint(world: &mut World) {
    let now = world.resource::<Time<Real>>().elapsed();
    durability::sample_unseen(world);
    let mut batch = checkpoint::take_batch(world);
    let server = call(world, Journal::checkpoint, ());
    batch.rows.extend(server.sessions.into_iter().map(|(player, body)| Row::session(player, body)));
    batch.removed.extend(server.expired.iter().map(|player| (SESSIONS, player.0.to_string())));
    undo::add_repairs(&mut batch, std::mem::take(&mut world.resource_mut::<Changes>().repairs));
    checkpoint::log(server.number, &batch);

    let mut checkpointer = world.resource_mut::<Checkpointer>();
    let header = Header {
        writer: checkpointer.writer_id,
        checkpoint: server.number,
        time_micros: micros(server.recovery_point.time),
        counters: server.recovery_point.counters,
    };
    checkpointer.writer.send(batch, header.row());
    let since = checkpointer.urgent_since.take().unwrap_or(now);
    checkpointer.in_flight = Some(InFlight { number: server.number, since });
    checkpointer.last_taken = Some(now);
    checkpointer.is_due = false;
}

/// Stores the world as it is now, and reports a failure as an event.
pub(crate) fn flush_and_report(world: &mut World) {
    if let Err(error) = commit_all(world) {
        error.report(world);
    }
}

/// Waits for the commit in progress, then takes a checkpoint and waits for that too.
fn commit_all(world: &mut World) -> Result<(), StoreError> {
    let (Some(store), Some(checkpointer)) =
        (world.get_resource::<Store>(), world.get_resource::<Checkpointer>())
    else {
        return Ok(());
    };
    let place = store.place.clone();
    let tracked = checkpointer.tracked;
    let timeout = world.resource::<StoreSettings>().flush_timeout;
    let started = Instant::now();
    let wait_for_writer = |world: &mut World| {
        if Store::wait(world, timeout.saturating_sub(started.elapsed())) {
            Ok(())
        } else {
            Err(StoreError::NotFlushed { place: place.clone(), waited: timeout })
        }
    };
    wait_for_writer(world)?;
    position::mark_written_since(world, tracked);
    take_checkpoint(world);
    wait_for_writer(world)
}
