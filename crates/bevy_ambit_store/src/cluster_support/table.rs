//! The rows, as one server of a cluster reads and writes them. Every call waits for the disk.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{PlayerId, sharding::ServerId};

use crate::{
    backend::{Backend, Select, SharedBackend, embedded::Embedded},
    error::{Fault, StoreError},
    format::{
        Batch, FIRST_KEYSPACE, GLOBAL, HEADER, HOLDER, Header, Payload, Row, SESSIONS, micros,
    },
    mutex::lock,
    settings::Location,
};

/// Of each server's 2³² ids, those from here on are left for a later server on its own.
const LAST_ID_OF_EPOCH: u64 = 0xc000_0000;
/// Skips any session serial that a server on its own gave out after its last checkpoint.
const SERIAL_MARGIN: u64 = 1 << 8;
/// Session serials wrap around before this.
const SERIAL_LIMIT: u64 = 0xff_ffff;

/// The name of the row which says that `server` has an entity.
pub(super) fn holder_row(server: ServerId) -> String {
    format!("{HOLDER}{}", server.0)
}

/// A set of a cluster's own records, each with a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keyspace(pub u64);

impl Keyspace {
    pub(crate) fn id(self) -> u64 {
        FIRST_KEYSPACE + self.0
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
    pub fn put(&mut self, keyspace: Keyspace, name: &str, body: Vec<u8>) {
        self.0.rows.push(keyspace.row(name, body));
    }

    /// Removes a record, before any is set.
    pub fn remove(&mut self, keyspace: Keyspace, name: &str) {
        self.0.removed.push((keyspace.id(), name.into()));
    }

    /// Removes all of a keyspace's records, before any is set.
    pub fn clear(&mut self, keyspace: Keyspace) {
        self.0.despawned.push(keyspace.id());
    }
}

/// Numbers that no other server has had.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IdAllocation {
    /// The largest id that any server has been given.
    pub server: ServerId,
    /// Serial numbers for sessions.
    pub serials: std::ops::Range<u32>,
    /// The latest world time that the store has been told of.
    pub time: Duration,
}

/// A world's rows. Its clones share one connection.
#[derive(Clone)]
pub struct Table {
    backend: Arc<Mutex<dyn SharedBackend>>,
    pub(super) place: String,
}

impl Table {
    /// An empty world that is never written to disk.
    pub fn in_memory() -> Self {
        let backend = Embedded::on(Arc::new(redb::backends::InMemoryBackend::new()));
        Self { backend: Arc::new(Mutex::new(backend)), place: "the world in memory".into() }
    }

    /// A world file is locked against other processes. PostgreSQL is connected to when it is first needed.
    pub fn open(location: &Location) -> Result<Self, StoreError> {
        let file =
            |path: &Path| Embedded::open(path).and_then(|mut file| file.load().map(|_| file));
        let backend: Result<Arc<Mutex<dyn SharedBackend>>, _> = match location {
            Location::File(path) => file(path).map(|backend| Arc::new(Mutex::new(backend)) as _),
            #[cfg(feature = "postgres")]
            Location::Postgres(url) => crate::backend::postgres::Postgres::new(url, true)
                .map(|backend| Arc::new(Mutex::new(backend)) as _),
            #[cfg(not(feature = "postgres"))]
            Location::Postgres(_) => Err(crate::backend::no_postgres()),
        };
        let place = location.to_string();
        Ok(Self { backend: backend.map_err(|fault| fault.into_open_error(place.clone()))?, place })
    }

    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&mut dyn SharedBackend) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        work(&mut *lock(&self.backend)).map_err(|fault| fault.into_open_error(self.place.clone()))
    }

    fn body(&self, entity: u64, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.with(|backend| {
            backend
                .select(Select::One(entity, name))?
                .pop()
                .map(|row| Ok(row.payload()?.body))
                .transpose()
        })
    }

    /// One record.
    pub fn get(&self, keyspace: Keyspace, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.body(keyspace.id(), name)
    }

    /// The records of several keyspaces, as they all were at one moment.
    pub fn list(
        &self,
        keyspaces: &[Keyspace],
    ) -> Result<Vec<(Keyspace, String, Vec<u8>)>, StoreError> {
        let record = |row: Row| {
            Ok((Keyspace(row.entity - FIRST_KEYSPACE), row.name.clone(), row.payload()?.body))
        };
        let ids = Vec::from_iter(keyspaces.iter().map(|keyspace| keyspace.id()));
        self.with(|backend| {
            backend.select(Select::Entities(&ids))?.into_iter().map(record).collect()
        })
    }

    /// What is kept of a player's actions.
    pub fn session(&self, player: PlayerId) -> Result<Option<Vec<u8>>, StoreError> {
        self.body(SESSIONS, &player.0.to_string())
    }

    /// Stores all of `commit`, if each of these records is as given and nobody else is relying on
    /// one at this moment. Returns whether it did. After an error, it may have.
    pub fn commit_if(
        &self,
        records: &[(Keyspace, &str, Option<&[u8]>)],
        commit: &Commit,
    ) -> Result<bool, StoreError> {
        let condition = |&(keyspace, name, body): &(Keyspace, &str, Option<&[u8]>)| {
            (keyspace.id(), name.into(), body.map(|body| keyspace.row(name, body.into()).bytes))
        };
        self.with(|backend| {
            backend.commit_if(&Vec::from_iter(records.iter().map(condition)), &commit.0)
        })
    }

    /// Takes `serials` session serials, and a server's id if `is_joining`. If `time` is given, notes that a world
    /// has been stored up to then. `None` means that another server was quicker.
    pub fn allocate(
        &self,
        is_joining: bool,
        serials: u32,
        time: Option<Duration>,
    ) -> Result<Option<IdAllocation>, StoreError> {
        self.with(|backend| {
            let old = backend.select(Select::One(GLOBAL, HEADER))?.pop();
            let mut header = old.as_ref().map(Header::read).transpose()?.unwrap_or_default();
            let [ids, last_serial, _] = &mut header.counters;
            if is_joining {
                *ids = ((*ids >> 32) + 1) << 32 | LAST_ID_OF_EPOCH;
                *last_serial += SERIAL_MARGIN;
            }
            let first = if *last_serial + u64::from(serials) < SERIAL_LIMIT {
                *last_serial as u32 + 1
            } else {
                1
            };
            *last_serial = u64::from(first + serials - 1);
            let server = ServerId((*ids >> 32) as u32);
            if let Some(time) = time {
                header.checkpoint = 1;
                header.time_micros = header.time_micros.max(micros(time));
            }
            let batch = Batch { rows: vec![header.row()], ..default() };
            let is_done =
                backend.commit_if(&[(GLOBAL, HEADER.into(), old.map(|row| row.bytes))], &batch)?;
            Ok(is_done.then_some(IdAllocation {
                server,
                serials: first..first + serials,
                time: Duration::from_micros(header.time_micros),
            }))
        })
    }
}
