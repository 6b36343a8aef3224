//! What carries a cluster's messages and keeps its world.

use std::path::PathBuf;

use bevy::prelude::*;
use bevy_ambit::{LinkConditions, sharding::ServerId};
use bevy_ambit_store::{Location, StoreError, cluster_support::Table};

#[cfg(feature = "services")]
use crate::bus::nats::Nats;
use crate::{
    bus::{Bus, memory::Broker},
    storage::worker::Worker,
};

/// A cluster's bus and store. Give each server of one process a clone.
#[derive(Resource, Clone, Reflect)]
// Opaque, since the URLs of NATS and PostgreSQL may have passwords in them.
#[reflect(opaque)]
#[reflect(Resource, Clone)]
pub struct Engines {
    kind: Kind,
    pub(crate) location: Option<Location>,
}

#[derive(Clone)]
enum Kind {
    InProcess(Broker, Table),
    #[cfg(feature = "services")]
    Services(Nats),
}

impl Engines {
    /// For servers that share this process, with a world that is kept only in memory. They start no
    /// thread, so a test can step them in virtual time.
    pub fn in_process() -> Self {
        Self { kind: Kind::InProcess(default(), Table::in_memory()), location: None }
    }

    /// For servers that share this process, with the world in a file, which is made if it is missing.
    /// It stays locked until the last clone is dropped.
    pub fn in_file(path: impl Into<PathBuf>) -> Result<Self, StoreError> {
        let location = Location::File(path.into());
        Ok(Self {
            kind: Kind::InProcess(default(), Table::open(&location)?),
            location: Some(location),
        })
    }

    /// For servers on any machines. `postgres` is a URL, as for `StorePlugin::postgres`. It needs
    /// this crate's `services` feature.
    #[cfg(feature = "services")]
    pub fn services(nats: impl Into<Nats>, postgres: impl Into<String>) -> Self {
        Self {
            kind: Kind::Services(nats.into()),
            location: Some(Location::Postgres(postgres.into())),
        }
    }

    /// Gives an in-process bus these faults from now on. It does nothing to NATS.
    pub fn set_bus_faults(&self, conditions: LinkConditions, seed: u64) {
        if let Some(broker) = self.broker() {
            broker.set_faults(conditions, seed);
        }
    }

    /// From now on, an in-process bus carries nothing between these servers and the rest. It is for
    /// Ambit's own tests, like the next two.
    #[doc(hidden)]
    pub fn partition_bus(&self, side: Vec<ServerId>) {
        if let Some(broker) = self.broker() {
            broker.lock().partition = side;
        }
    }

    /// Disconnects a running server from a store in memory, or connects it again.
    #[doc(hidden)]
    pub fn stall_store(server: &mut World, is_stalled: bool) {
        if let Some(mut worker) = server.get_resource_mut::<Worker>() {
            worker.is_stalled = is_stalled;
        }
    }

    /// Keeps a running server from hearing what a store in memory has done for it, or lets it hear.
    #[doc(hidden)]
    pub fn delay_store_answers(server: &mut World, is_late: bool) {
        if let Some(mut worker) = server.get_resource_mut::<Worker>() {
            worker.delays_reports = is_late;
        }
    }

    pub(crate) fn broker(&self) -> Option<&Broker> {
        match &self.kind {
            Kind::InProcess(broker, _) => Some(broker),
            #[cfg(feature = "services")]
            Kind::Services(_) => None,
        }
    }

    /// The location for the store's settings. A store in memory gets an empty path, which is never opened.
    pub(crate) fn location(&self) -> Location {
        self.location.clone().unwrap_or_else(|| Location::File(PathBuf::new()))
    }

    pub(crate) fn connect(&self) -> Result<(Box<dyn Bus>, Table), String> {
        match &self.kind {
            Kind::InProcess(broker, table) => Ok((Box::new(broker.connect()), table.clone())),
            #[cfg(feature = "services")]
            Kind::Services(nats) => {
                let table = Table::open(&self.location()).map_err(|error| error.to_string())?;
                Ok((Box::new(nats.connect()?), table))
            }
        }
    }
}
