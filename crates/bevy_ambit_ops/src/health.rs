//! Whether the game loop runs, and whether the server can take a player.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_ambit::{NotAdmitting, prelude::*};
use bevy_ambit_cluster::{Cluster, ServerState};
use bevy_ambit_store::{StoreSettings, WorldOpened};

use crate::shutdown::Shutdown;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readiness {
    Ready,
    NotListening,
    ShuttingDown,
    NotAdmitting,
    Full,
    OutOfCluster,
    StoreBehind,
}

/// In the order of [`Readiness`].
const REASONS: [Option<&str>; 7] = [
    None,
    Some("the server is not listening"),
    Some("the server is shutting down"),
    Some("the game admits nobody"),
    Some("the server is full"),
    Some("the server is joining or leaving its cluster"),
    Some("the cluster's store is not answering"),
];

/// The game loop writes it, and the HTTP thread reads it. Neither ever waits for the other.
pub(crate) struct Health {
    started: Instant,
    stall_limit: Duration,
    /// When the last frame ended, in milliseconds since `started`.
    last_frame: AtomicU64,
    readiness: AtomicU8,
}

#[derive(Resource)]
pub(crate) struct SharedHealth(pub Arc<Health>);

impl Health {
    pub fn new(stall_limit: Duration) -> Self {
        Self {
            started: Instant::now(),
            stall_limit,
            last_frame: AtomicU64::new(0),
            readiness: AtomicU8::new(Readiness::NotListening as u8),
        }
    }

    pub fn check_alive(&self) -> Result<(), String> {
        let last_frame = Duration::from_millis(self.last_frame.load(Ordering::Relaxed));
        match self.started.elapsed().saturating_sub(last_frame) {
            silence if silence > self.stall_limit => {
                Err(format!("no frame has ended for {silence:.1?}"))
            }
            _ => Ok(()),
        }
    }

    pub fn check_ready(&self) -> Result<(), String> {
        self.check_alive()?;
        REASONS[usize::from(self.readiness.load(Ordering::Relaxed))]
            .map_or(Ok(()), |reason| Err(reason.into()))
    }
}

/// A cluster's server listens for a while before it has the world.
#[derive(Resource, Default)]
pub(crate) struct IsWorldOpen(bool);

pub(crate) fn note_world_opened(_: On<WorldOpened>, mut is_open: ResMut<IsWorldOpen>) {
    is_open.0 = true;
}

#[derive(SystemParam)]
pub(crate) struct Server<'w, 's> {
    role: Res<'w, Role>,
    shutdown: Res<'w, Shutdown>,
    not_admitting: Option<Res<'w, NotAdmitting>>,
    settings: Res<'w, AmbitSettings>,
    stats: Res<'w, AmbitStats>,
    cluster: Option<Res<'w, Cluster>>,
    store_settings: Option<Res<'w, StoreSettings>>,
    clients: Query<'w, 's, (), (With<Client>, Without<LocalClient>)>,
}

impl Server<'_, '_> {
    fn readiness(&self, is_world_open: bool) -> Readiness {
        if self.shutdown.has_begun() {
            Readiness::ShuttingDown
        } else if !matches!(*self.role, Role::Server | Role::Host) {
            Readiness::NotListening
        } else if self.not_admitting.is_some() {
            Readiness::NotAdmitting
        } else if self.clients.count() >= self.settings.max_clients {
            Readiness::Full
        } else if let Some(cluster) = &self.cluster {
            self.readiness_in(cluster, is_world_open)
        } else {
            Readiness::Ready
        }
    }

    /// A cluster looks each player up in its store, which a single server need not do.
    fn readiness_in(&self, cluster: &Cluster, is_world_open: bool) -> Readiness {
        let is_live =
            cluster.servers.iter().any(|it| it.id == cluster.me && it.state == ServerState::Live);
        let max_lag =
            self.store_settings.as_ref().map_or(Duration::MAX, |settings| settings.max_lag);
        if self.stats.store_lag.is_some_and(|lag| lag > max_lag) {
            Readiness::StoreBehind
        } else if is_live && is_world_open {
            Readiness::Ready
        } else {
            Readiness::OutOfCluster
        }
    }
}

pub(crate) fn end_frame(
    server: Server,
    health: Res<SharedHealth>,
    mut is_world_open: ResMut<IsWorldOpen>,
) -> Readiness {
    is_world_open.0 &= server.role.is_serving();
    let readiness = server.readiness(is_world_open.0);
    let SharedHealth(health) = &*health;
    health.readiness.store(readiness as u8, Ordering::Relaxed);
    health.last_frame.store(health.started.elapsed().as_millis() as u64, Ordering::Relaxed);
    readiness
}
