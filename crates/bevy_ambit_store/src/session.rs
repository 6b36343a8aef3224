//! An open store: when it takes a cut, and what it does when the disk is slow.

use std::time::Duration;

use bevy::{ecs::change_detection::Tick, platform::time::Instant, prelude::*};
use bevy_ambit::disabling::query_all;
use bevy_ambit::{
    AmbitStats, Level, Owned,
    journal::{self, Journal},
};

use crate::{
    Persistent, StoreError, StoreSettings,
    backend::{self, Backend},
    changes::{self, Changes, bad_values},
    error::Fault,
    format::{Header, Row, SESSIONS},
    position,
    recovery::Reading,
    rollback,
    writer::Writer,
};

/// Triggered when the stored world has been spawned, before any client joins.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct WorldOpened {
    /// Whether nothing had been stored, so that the game has to make the world.
    pub is_new: bool,
    /// How many entities were recovered.
    pub entities: usize,
}

/// Exists while the store is open.
#[derive(Resource)]
pub struct Store {
    place: String,
    writer: Writer,
    writer_id: u64,
    /// The cut that the writer has, and when that was taken or became urgent.
    in_flight: Option<(u64, Duration)>,
    last_cut: Option<Duration>,
    /// When the oldest change was made that must be stored within the window.
    urgent_since: Option<Duration>,
    /// Segments show every position that was written up to this.
    tracked: Tick,
    problem: Option<StoreError>,
    commits: u64,
}

/// A back end for the next opening, in place of the one that the settings name.
#[cfg(test)]
#[derive(Resource)]
pub(crate) struct Substitute(pub std::sync::Mutex<Option<Box<dyn Backend>>>);

fn backend(world: &mut World) -> Result<Box<dyn Backend>, Fault> {
    #[cfg(test)]
    if let Some(backend) =
        world.get_resource::<Substitute>().and_then(|it| it.0.lock().unwrap().take())
    {
        return Ok(backend);
    }
    backend::open(&world.resource::<StoreSettings>().location)
}

pub(crate) fn open(world: &mut World) -> Result<(), String> {
    let place = world.resource::<StoreSettings>().location.to_string();
    let opened = backend(world).and_then(|mut backend| {
        let reading = Reading::of(backend.load()?, world)?;
        Ok((Writer::start(backend, reading.header.as_ref().map(|(row, _)| row.clone()))?, reading))
    });
    let (writer, reading) = opened.map_err(|fault| {
        // The server logs it, as why no session has started.
        let error = fault.opening(place.clone());
        world.trigger(error.clone());
        error.to_string()
    })?;
    let is_new = reading.is_new();
    let entities = reading.restore(world);
    info!("{place} is open, with {entities} entities");
    let (writer_id, tracked) = (fastrand::u64(..), world.increment_change_tick());
    world.insert_resource(Store {
        place,
        writer,
        writer_id,
        in_flight: None,
        last_cut: None,
        urgent_since: None,
        tracked,
        problem: None,
        commits: 0,
    });
    world.trigger(WorldOpened { is_new, entities });
    bad_values::tell(world);
    world.flush();
    Ok(())
}

/// Flushes, and takes the stored entities out of the world, which may next open another.
pub(crate) fn close(world: &mut World) {
    let flushed = Store::commit_all(world).map_err(|error| error.report(world));
    bad_values::tell(world);
    let Some(store) = world.remove_resource::<Store>() else { return };
    if flushed.is_ok() {
        store.writer.finish();
    }
    world.remove_resource::<Changes>();
    Journal::close(world);
    world.resource_mut::<AmbitStats>().store_lag = None;
    let mut stored = query_all::<Entity, (With<Persistent>, With<Owned>)>(world);
    let stored = Vec::from_iter(stored.iter(world));
    journal::unload(world, &stored);
}

pub(crate) fn flush_on_exit(world: &mut World) {
    _ = Store::commit_all(world).map_err(|error| error.report(world));
    bad_values::tell(world);
}

fn now(world: &World) -> Duration {
    world.resource::<Time<Real>>().elapsed()
}

impl Store {
    /// Stores the world as it is now, and waits for that for up to
    /// [`flush_timeout`](StoreSettings::flush_timeout). Ending the session does this, as does `AppExit`.
    /// With no store open, it does nothing. After [`StoreError::Unwritable`], all else has been stored.
    pub fn flush(world: &mut World) -> Result<(), StoreError> {
        Self::commit_all(world)?;
        let changes = world.get_resource::<Changes>().filter(|_| world.contains_resource::<Self>());
        changes.and_then(|it| it.unwritable.values().next().cloned()).map_or(Ok(()), Err)
    }

    fn commit_all(world: &mut World) -> Result<(), StoreError> {
        let Some(place) = world.get_resource::<Self>().map(|store| store.place.clone()) else {
            return Ok(());
        };
        let (waited, started) = (world.resource::<StoreSettings>().flush_timeout, Instant::now());
        let finish = |world: &mut World| {
            let is_idle = Self::wait(world, waited.saturating_sub(started.elapsed()));
            is_idle
                .then_some(())
                .ok_or_else(|| StoreError::NotFlushed { place: place.clone(), waited })
        };
        finish(world)?;
        position::note_untracked(world, world.resource::<Self>().tracked);
        cut(world);
        finish(world)
    }

    /// Waits up to `patience` for the commit in progress, if there is one. Returns whether none is
    /// left. A test in virtual time calls it between frames, to give the disk its time.
    pub fn wait(world: &mut World, patience: Duration) -> bool {
        let started = Instant::now();
        while let Some(store) = world.get_resource::<Self>()
            && let Some((number, _)) = store.in_flight
        {
            match store.writer.poll(patience.saturating_sub(started.elapsed())) {
                Some(Ok(())) => {
                    world.resource_mut::<Journal>().set_stored(number);
                    let mut store = world.resource_mut::<Self>();
                    (store.in_flight, store.commits) = (None, store.commits + 1);
                    if store.problem.take().is_some() {
                        info!("{} has caught up", store.place);
                    }
                }
                Some(Err(fault)) => {
                    complain(world, fault.writing(store.place.clone()));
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
}

/// Reports a problem, unless one of its sort is known already.
fn complain(world: &mut World, error: StoreError) {
    let known = world.resource_mut::<Store>().problem.replace(error.clone());
    if known.is_none_or(|known| std::mem::discriminant(&known) != std::mem::discriminant(&error)) {
        error.report(world);
    }
}

/// Gives the idle writer all that has changed.
fn cut(world: &mut World) {
    let now = now(world);
    world.resource_mut::<Store>().last_cut = Some(now);
    let mut batch = changes::take_batch(world);
    let cut = Journal::cut(world);
    batch.rows.extend(cut.sessions.into_iter().map(|(player, body)| Row::session(player, body)));
    batch.removed.extend(cut.expired.iter().map(|player| (SESSIONS, player.0.to_string())));
    rollback::add_repairs(&mut batch, std::mem::take(&mut world.resource_mut::<Changes>().repairs));

    let mut store = world.resource_mut::<Store>();
    let (time_micros, counters) = (cut.bookmark.time.as_micros() as u64, cut.bookmark.counters);
    store.writer.send(
        batch,
        Header { writer: store.writer_id, cut: cut.number, time_micros, counters }.row(),
    );
    store.in_flight = Some((cut.number, store.urgent_since.take().unwrap_or(now)));
}

/// Runs in every frame, and never waits.
pub(crate) fn advance(world: &mut World) {
    let &StoreSettings { staleness, window, hold_replication, max_lag, .. } = world.resource();
    let now = now(world);
    world.resource_mut::<Journal>().holds_replication = hold_replication;
    let is_idle = Store::wait(world, Duration::ZERO);
    // An observer of its error may have ended the session.
    if !world.contains_resource::<Store>() {
        return;
    }
    changes::gather(world, Level::Medium);

    let journal = world.resource::<Journal>();
    let (is_urgent, is_awaited) = (journal.is_urgent(), journal.is_awaited());
    let tracked = world.change_tick();
    let mut store = world.resource_mut::<Store>();
    store.tracked = tracked;
    if is_urgent {
        store.urgent_since.get_or_insert(now);
    }
    // Half the window gathers changes, and the other half is for the commit.
    let is_due = is_awaited
        || store.urgent_since.is_some_and(|since| now - since >= window / 2)
        || store.last_cut.is_none_or(|last| now - last >= staleness.saturating_sub(window / 2));
    let lag = store
        .in_flight
        .map(|(_, since)| since)
        .or(store.urgent_since)
        .map_or(Duration::ZERO, |since| now - since);
    let in_commit = store.last_cut.map_or(Duration::ZERO, |last| now - last);
    let problem = match (is_idle, &store.problem) {
        (true, _) if is_due => {
            cut(world);
            None
        }
        (false, None) if in_commit > max_lag => {
            Some(StoreError::Slow { place: store.place.clone(), lag: in_commit })
        }
        _ => None,
    };
    world.resource_mut::<AmbitStats>().store_lag = Some(lag);
    world.resource_mut::<Journal>().is_behind =
        problem.is_some() || world.resource::<Store>().problem.is_some();
    problem.into_iter().for_each(|problem| complain(world, problem));
}
