//! Fills the link from a server over the network, on a client of a game that has `RemoteInspectionPlugin`.

use std::{sync::Arc, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    inspect::{
        Access,
        overlay_support::{RemoteServer, Report},
    },
    prelude::*,
};

use crate::{
    link::{LinkState, ServerEnd},
    scene::Selection,
};

/// For this long after an edit the sliders show it, and not the server's reports, which lag.
const ECHO_TIME: Duration = Duration::from_secs(1);

pub(crate) fn exchange(
    link: Res<ServerEnd>,
    mut server: ResMut<RemoteServer>,
    mut selection: ResMut<Selection>,
    (role, time): (Res<Role>, Res<Time<Real>>),
    mut budgets_sent_at: Local<Duration>,
) {
    let mut state = link.state();
    if *role != Role::Client {
        state.remote_access = None;
        return;
    }
    state.remote_access = Some(server.access);
    server.is_wanted |= state.request.take().is_some();
    server.subject = selection.client;

    let edits = state.take_edits(link.number);
    if edits.budgets.is_some() {
        state.sent_budgets = edits.budgets;
        *budgets_sent_at = time.elapsed();
    } else if time.elapsed() > *budgets_sent_at + ECHO_TIME {
        state.sent_budgets = None;
    }
    if !edits.is_empty() {
        server.edits = edits;
    }

    if let Some(Report { view, stats, cluster }) = server.report.take() {
        // The chosen client has left, or this one has changed server.
        selection.client.take_if(|chosen| view.clients.iter().all(|(client, _)| client != chosen));
        state.view = Some(Arc::new(view));
        state.stats = Some(stats);
        show_cluster(&mut state, cluster);
    } else if server.access == Access::None {
        state.view = None;
        state.stats = None;
        show_cluster(&mut state, None);
    }
}

#[cfg(feature = "cluster")]
fn show_cluster(state: &mut LinkState, report: Option<Vec<u8>>) {
    use bevy_ambit_cluster::admin::OverlayReport;

    state.cluster = default();
    if let Some(OverlayReport { cluster, foreign }) =
        report.as_deref().and_then(OverlayReport::decode)
    {
        state.cluster.stats.insert(cluster.me, cluster.stats.clone());
        state.cluster.cluster = Some(cluster);
        state.cluster.foreign.extend(foreign);
    }
}

#[cfg(not(feature = "cluster"))]
fn show_cluster(_: &mut LinkState, _: Option<Vec<u8>>) {}
