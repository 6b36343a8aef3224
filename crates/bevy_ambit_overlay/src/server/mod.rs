//! The server's end of a [`ServerLink`]: it applies the overlay's edits and reports its own state.

#[cfg(feature = "cluster")]
mod cluster;

use std::sync::Arc;

use bevy::prelude::*;
use bevy_ambit::{
    inspect::overlay_support::{Subject, ViewSource},
    prelude::*,
};

use crate::link::{ServerEnd, ServerLink};

/// More masters than this outside the zones would only be noise, and would slow the server.
const MAX_UNSEEN_MASTERS: usize = 2_000;

/// The systems that write a server's state to the link. The link's lock hides that from Bevy, so a
/// reader in the same app must be ordered by hand.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ReportSystems;

impl Plugin for ServerLink {
    fn build(&self, app: &mut App) {
        app.insert_resource(self.add_server()).add_systems(
            Last,
            (
                (apply_edits, report).chain().run_if(serving),
                withdraw.run_if(not(serving)),
                #[cfg(feature = "cluster")]
                cluster::report,
            )
                .chain()
                .in_set(ReportSystems),
        );
        #[cfg(feature = "cluster")]
        app.add_observer(cluster::report_handoff);
    }
}

/// Clears what a server that has stopped serving has left in the link.
fn withdraw(link: Res<ServerEnd>) {
    let mut state = link.state();
    if state.remote_access.is_some() {
        return;
    }
    state.take_edits(link.number);
    if state.home == link.number {
        state.view = None;
        state.stats = None;
    }
}

fn apply_edits(link: Res<ServerEnd>, mut commands: Commands) {
    let edits = link.state().take_edits(link.number);
    if !edits.is_empty() {
        commands.queue(edits);
    }
}

/// Answers the overlay's request, if it is about a client of this server.
fn report(link: Res<ServerEnd>, source: ViewSource, stats: Res<AmbitStats>) {
    let is_here = |subject: &mut Subject| {
        matches!(subject, Subject::Client(_)) || source.client_for(*subject).is_some()
    };
    let mut state = link.state();
    let request = state.request.take_if(is_here);
    if request.is_some() || state.home == link.number {
        state.home = link.number;
        state.stats = Some(stats.clone());
    }
    drop(state);
    if let Some(request) = request {
        let view = source.view(source.client_for(request), MAX_UNSEEN_MASTERS);
        link.state().view = Some(Arc::new(view));
    }
}
