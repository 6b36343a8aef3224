//! Carries the server's state to the overlay and edits back, within one app or between two.

#[cfg(feature = "cluster")]
pub(crate) mod cluster;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{
    Standing,
    inspect::ReplicaStatus,
    prelude::*,
    ticks::{Hitbox, TickStats},
};

/// Joins a client's overlay to a server `App` in the same process, such as one on another thread.
///
/// Add a clone to the server as a plugin, which needs no window, or to each server of a cluster. Give
/// another to [`AmbitOverlayPlugin::with_server`](crate::AmbitOverlayPlugin::with_server).
#[derive(Clone, Default)]
pub struct ServerLink(Arc<Mutex<LinkState>>);

/// The link, in the app that shows the overlay.
#[derive(Resource, Deref)]
pub(crate) struct OverlayEnd(pub ServerLink);

/// The link, in a server's app.
#[derive(Resource, Deref)]
pub(crate) struct ServerEnd {
    #[deref]
    link: ServerLink,
    /// This server's index among the link's servers.
    pub number: usize,
}

#[derive(Default)]
pub(crate) struct LinkState {
    /// Taken by the server as it answers, so a hidden overlay costs it nothing.
    pub request: Option<Subject>,
    pub view: Option<Arc<ServerView>>,
    pub stats: Option<AmbitStats>,
    /// The number of the server that `view` and `stats` are from.
    pub home: usize,
    /// For each server, what it has yet to apply.
    pending: Vec<PendingEdits>,
    #[cfg(feature = "cluster")]
    pub cluster: cluster::ClusterReport,
}

#[derive(Default)]
pub(crate) struct PendingEdits {
    pub zones: Option<ZoneEdit>,
    pub budgets: Option<Budgets>,
}

impl LinkState {
    pub fn edit_zones(&mut self, edit: ZoneEdit) {
        for (server, pending) in self.pending.iter_mut().enumerate() {
            if edit.pivot.is_none() || server == self.home {
                pending.zones = Some(edit.clone());
            }
        }
    }

    /// The budgets that were last set, until the server has applied them.
    pub fn pending_budgets(&self) -> Option<Budgets> {
        self.pending.get(self.home)?.budgets
    }

    pub fn set_budgets(&mut self, budgets: Budgets) {
        for pending in &mut self.pending {
            pending.budgets = Some(budgets);
        }
    }

    pub fn take_edits(&mut self, server: usize) -> PendingEdits {
        std::mem::take(&mut self.pending[server])
    }
}

/// Which client to report on.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    /// This one if it is still there; otherwise the host's own, or any.
    Client(Option<Entity>),
    /// The one that controls this entity, or sees from it.
    OwnerOf(NetId),
}

#[derive(Clone)]
pub(crate) struct ZoneEdit {
    /// `None` edits every pivot on every server.
    pub pivot: Option<Entity>,
    pub zones: ConsistencyZones,
}

/// A server's report on one client. Every `Entity` in it is of the server's world.
#[derive(Default)]
pub(crate) struct ServerView {
    pub clients: Vec<Entity>,
    pub subject: Option<Entity>,
    pub pivots: Vec<(Entity, MasterPosition, ConsistencyZones)>,
    pub replicas: HashMap<NetId, (ReplicaStatus, MasterPosition)>,
    /// The masters of which the client has no replica.
    pub unseen: Vec<MasterPosition>,
    pub budgets: Budgets,
    pub standings: Vec<Standing>,
    pub congested_rate: Option<u64>,
    /// Where a shot from the client's latest input would find each rewindable entity, and its hitbox if it has one.
    pub rewound: Vec<(Transform, Option<Hitbox>)>,
    /// `None` in a game without ticks.
    pub tick_stats: Option<TickStats>,
}

/// Where a master is. The two apps' frames differ, so each reads the segment at its own time.
#[derive(Clone, Copy)]
pub(crate) struct MasterPosition {
    pub translation: Vec3,
    pub motion: Option<Motion>,
}

impl MasterPosition {
    pub fn at(self, now: Duration) -> Vec3 {
        self.motion.map_or(self.translation, |motion| motion.position_at(now))
    }
}

impl ServerLink {
    pub(crate) fn state(&self) -> MutexGuard<'_, LinkState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn add_server(&self) -> ServerEnd {
        let pending = &mut self.state().pending;
        pending.push(default());
        ServerEnd { link: self.clone(), number: pending.len() - 1 }
    }
}

/// The settings of the server's that the overlay can change.
#[derive(Clone, Copy, Default)]
pub(crate) struct Budgets {
    pub client: Option<u64>,
    pub server: Option<u64>,
    pub scheduler: Scheduler,
}

impl Budgets {
    pub fn of(settings: &AmbitSettings) -> Self {
        Self {
            client: settings.client_budget,
            server: settings.server_budget,
            scheduler: settings.scheduler,
        }
    }

    pub fn apply_to(self, settings: &mut AmbitSettings) {
        settings.client_budget = self.client;
        settings.server_budget = self.server;
        settings.scheduler = self.scheduler;
    }
}
