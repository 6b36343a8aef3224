//! Carries the server's state to the overlay and edits back, within one app or between two.

#[cfg(feature = "cluster")]
pub(crate) mod cluster;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bevy::prelude::*;
use bevy_ambit::{
    inspect::{
        Access,
        overlay_support::{Budgets, Edits, ServerView, Subject, ZoneEdit},
    },
    prelude::*,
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
    pending: Vec<Edits>,
    /// While the reports come over the network, what the server allows this client.
    pub remote_access: Option<Access>,
    /// The budgets that were last sent over the network, until a report can be expected to show them.
    pub sent_budgets: Option<Budgets>,
    #[cfg(feature = "cluster")]
    pub cluster: cluster::ClusterReport,
}

impl LinkState {
    pub fn may_tune(&self) -> bool {
        self.remote_access.is_none_or(|access| access >= Access::Tune)
    }

    pub fn edit_zones(&mut self, edit: ZoneEdit) {
        for (server, pending) in self.pending.iter_mut().enumerate() {
            if edit.pivot.is_none() || server == self.home {
                pending.zones = Some(edit.clone());
            }
        }
    }

    /// The budgets that were last set, until the server has applied them.
    pub fn pending_budgets(&self) -> Option<Budgets> {
        self.pending.get(self.home)?.budgets.or(self.sent_budgets)
    }

    pub fn set_budgets(&mut self, budgets: Budgets) {
        for pending in &mut self.pending {
            pending.budgets = Some(budgets);
        }
    }

    pub fn take_edits(&mut self, server: usize) -> Edits {
        std::mem::take(&mut self.pending[server])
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
