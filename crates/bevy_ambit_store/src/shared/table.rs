//! The rows, as one server of a cluster reads and writes them. Every call waits for the disk.

use std::{
    collections::HashSet,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{PlayerId, border::ServerId};

use super::{Estate, holder, micros};
use crate::{
    Location, StoreError,
    backend::{Backend, Select, SharedBackend, disk::lock, embedded::Embedded},
    error::Fault,
    format::{Batch, FIRST_SHELF, GLOBAL, HEADER, HOLDER, Header, Payload, Row, SESSIONS},
};

/// Of each server's 2³² ids, those from here on are left for a later server on its own.
const LAST_ID_OF_EPOCH: u64 = 0xc000_0000;
/// Past any seat that a server on its own gave out after its last cut.
const SEAT_MARGIN: u64 = 1 << 8;
const SEATS: u64 = 0xff_ffff;

/// A set of a cluster's own records, each with a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shelf(pub u64);

impl Shelf {
    fn id(self) -> u64 {
        FIRST_SHELF + self.0
    }

    fn row(self, name: &str, body: Vec<u8>) -> Row {
        Row::new(self.id(), name, &Payload { version: 1, body, ..default() })
    }
}

/// Changes that are stored together.
#[derive(Default)]
pub struct Commit(pub(super) Batch);

impl Commit {
    /// Sets a record. Each may be set only once.
    pub fn put(&mut self, shelf: Shelf, name: &str, body: Vec<u8>) {
        self.0.rows.push(shelf.row(name, body));
    }

    /// Removes a record, before any is set.
    pub fn remove(&mut self, shelf: Shelf, name: &str) {
        self.0.removed.push((shelf.id(), name.into()));
    }

    /// Removes all of a shelf's records, before any is set.
    pub fn clear(&mut self, shelf: Shelf) {
        self.0.despawned.push(shelf.id());
    }
}

/// Numbers that no other server has had.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Allotment {
    /// The largest that any server has been given.
    pub server: ServerId,
    /// For seats.
    pub serials: std::ops::Range<u32>,
    /// The latest world time that the store has been told of.
    pub time: Duration,
}

/// A world's rows. Its clones share one connection.
#[derive(Clone)]
pub struct Table {
    backend: Arc<Mutex<dyn SharedBackend>>,
    place: String,
}

impl Table {
    /// An empty world that is never written to disk.
    pub fn in_memory() -> Self {
        let backend = Embedded::on(Arc::new(redb::backends::InMemoryBackend::new()));
        Self { backend: Arc::new(Mutex::new(backend)), place: "the world in memory".into() }
    }

    /// A world file is locked against other processes. PostgreSQL is dialled when it is first needed.
    pub fn open(location: &Location) -> Result<Self, StoreError> {
        let file =
            |path: &Path| Embedded::open(path).and_then(|mut file| file.load().map(|_| file));
        let backend: Result<Arc<Mutex<dyn SharedBackend>>, _> = match location {
            Location::File(path) => file(path).map(|it| Arc::new(Mutex::new(it)) as _),
            #[cfg(feature = "postgres")]
            Location::Postgres(url) => crate::backend::postgres::Postgres::new(url, true)
                .map(|it| Arc::new(Mutex::new(it)) as _),
            #[cfg(not(feature = "postgres"))]
            Location::Postgres(_) => {
                Err(Fault::unavailable("turn on the `postgres` feature of bevy_ambit_store"))
            }
        };
        let place = location.to_string();
        Ok(Self { backend: backend.map_err(|fault| fault.opening(place.clone()))?, place })
    }

    fn with<T>(
        &self,
        work: impl FnOnce(&mut dyn SharedBackend) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        work(&mut *lock(&self.backend)).map_err(|fault| fault.opening(self.place.clone()))
    }

    fn body(&self, entity: u64, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.with(|it| {
            it.select(Select::One(entity, name))?
                .pop()
                .map(|row| Ok(row.payload()?.body))
                .transpose()
        })
    }

    /// One record.
    pub fn get(&self, shelf: Shelf, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.body(shelf.id(), name)
    }

    /// The records of several shelves, as they all were at one moment.
    pub fn list(&self, shelves: &[Shelf]) -> Result<Vec<(Shelf, String, Vec<u8>)>, StoreError> {
        let record =
            |row: Row| Ok((Shelf(row.entity - FIRST_SHELF), row.name.clone(), row.payload()?.body));
        let ids = Vec::from_iter(shelves.iter().map(|shelf| shelf.id()));
        self.with(|it| it.select(Select::Entities(&ids))?.into_iter().map(record).collect())
    }

    /// What is kept of a player's actions.
    pub fn session(&self, player: PlayerId) -> Result<Option<Vec<u8>>, StoreError> {
        self.body(SESSIONS, &player.0.to_string())
    }

    /// Stores all of `commit`, if each of these records is as given and nobody else is relying on
    /// one at this moment. Returns whether it did. After an error, it may have.
    pub fn commit_if(
        &self,
        records: &[(Shelf, &str, Option<&[u8]>)],
        commit: &Commit,
    ) -> Result<bool, StoreError> {
        let condition = |&(shelf, name, body): &(Shelf, &str, Option<&[u8]>)| {
            (shelf.id(), name.into(), body.map(|body| shelf.row(name, body.into()).bytes))
        };
        self.with(|it| it.commit_if(&Vec::from_iter(records.iter().map(condition)), &commit.0))
    }

    /// Takes `serials` seats, and a server's id if `is_joining`. If `time` is given, notes that a world
    /// has been stored up to then. `None` means that another server was quicker.
    pub fn allot(
        &self,
        is_joining: bool,
        serials: u32,
        time: Option<Duration>,
    ) -> Result<Option<Allotment>, StoreError> {
        self.with(|backend| {
            let old = backend.select(Select::One(GLOBAL, HEADER))?.pop();
            let mut header = old.as_ref().map(Header::read).transpose()?.unwrap_or_default();
            let [ids, seats, _] = &mut header.counters;
            if is_joining {
                (*ids, *seats) =
                    (((*ids >> 32) + 1) << 32 | LAST_ID_OF_EPOCH, *seats + SEAT_MARGIN);
            }
            let first = if *seats + u64::from(serials) < SEATS { *seats as u32 + 1 } else { 1 };
            *seats = u64::from(first + serials - 1);
            let server = ServerId((*ids >> 32) as u32);
            if let Some(time) = time {
                (header.cut, header.time_micros) = (1, header.time_micros.max(micros(time)));
            }
            let batch = Batch { rows: vec![header.row()], ..default() };
            let is_done =
                backend.commit_if(&[(GLOBAL, HEADER.into(), old.map(|row| row.bytes))], &batch)?;
            Ok(is_done.then_some(Allotment {
                server,
                serials: first..first + serials,
                time: Duration::from_micros(header.time_micros),
            }))
        })
    }

    /// The masters that `server` has, and the resources if it `led`.
    pub fn estate_of(&self, server: ServerId, led: bool) -> Result<Estate, StoreError> {
        let rows = self.with(|it| {
            let held = it.select(Select::Holder(&holder(server)))?;
            it.select(Select::Entities(&Vec::from_iter(
                [GLOBAL].into_iter().chain(held.iter().map(|row| row.entity)),
            )))
        });
        Ok(Estate { rows: rows?, has_resources: led, place: self.place.clone() })
    }

    /// The resources, the sessions, and the masters that no server from `first` on has.
    pub fn estate_before(&self, first: ServerId) -> Result<Estate, StoreError> {
        let mut rows = self.with(|it| it.select(Select::All))?;
        let is_recent = |row: &&Row| {
            row.name
                .strip_prefix(HOLDER)
                .and_then(|it| it.parse().ok())
                .is_some_and(|it| ServerId(it) >= first)
        };
        let taken = HashSet::<u64>::from_iter(rows.iter().filter(is_recent).map(|row| row.entity));
        let is_wanted = |id| id == SESSIONS || (id < FIRST_SHELF && !taken.contains(&id));
        rows.retain(|row| is_wanted(row.entity));
        Ok(Estate { rows, has_resources: true, place: self.place.clone() })
    }
}
