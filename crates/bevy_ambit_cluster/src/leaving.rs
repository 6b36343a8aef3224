//! Graceful shutdown: a server that is leaving hands on what it has, and then ends its session.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{Client, Owned};

use crate::{
    error::ClusterError,
    membership::Membership,
    records::MemberState,
    status::Cluster,
    storage::requests::{Proposal, Requests},
    this_server::{Exit, ThisServer},
};

/// How long a leaving server goes on trying to hand over. Its successor loads the rest from the store.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(25);
/// Most players have gone by then, with no delay to their actions.
const HURRY_AFTER: Duration = Duration::from_secs(3);

#[derive(Resource, Default)]
pub(crate) struct LeaveProgress {
    /// When this server began to leave, if it is leaving.
    since: Option<Duration>,
    /// When this server last sent or received a handoff.
    pub last_handoff: Duration,
}

impl LeaveProgress {
    /// Whether this server has been trying to leave for some time.
    pub fn is_in_a_hurry(&self, now: Duration) -> bool {
        self.since.is_some_and(|since| now - since > HURRY_AFTER)
    }
}

/// Proposes to give up this server's regions, if the game has asked it to leave.
pub(crate) fn propose(
    this: Res<ThisServer>,
    cluster: Res<Cluster>,
    membership: Res<Membership>,
    mut requests: ResMut<Requests>,
) {
    if cluster.wants_to_leave && membership.map.is_live(this.id) {
        requests.proposals.push(Proposal::Leave);
    }
}

/// Ends the session of a leaving server that has nothing more to hand on, or no more time.
pub(crate) fn exit_if_drained(
    mut this: ResMut<ThisServer>,
    mut progress: ResMut<LeaveProgress>,
    membership: Res<Membership>,
    cluster: Res<Cluster>,
    players: Query<(), With<Client>>,
    masters: Query<(), With<Owned>>,
    mut commands: Commands,
) {
    let ThisServer { id: server, now, .. } = *this;
    let is_leaving = matches!(membership.map.state(server), Some(MemberState::Leaving { .. }));
    if !is_leaving && !cluster.wants_to_leave {
        progress.since = None;
        return;
    }
    let since = *progress.since.get_or_insert_with(|| {
        debug!(%server, players = players.count(), masters = masters.count(), "beginning to leave");
        now
    });
    let is_last = membership.map.live().all(|other| other == server);
    if is_last && cluster.stays_if_last {
        return;
    }
    let has_more = !players.is_empty() || !masters.is_empty();
    // The last messages to its clients, and its answers to those on their way to it, take a moment.
    let is_quiet = now - progress.last_handoff.max(since) > this.settings.lease / 2;
    let is_drained = is_leaving && !has_more && is_quiet;
    let is_overdue = now - since > LEAVE_TIMEOUT;
    if is_overdue && !is_last && has_more {
        ClusterError::LeaveTimedOut { players: players.count(), masters: masters.count() }
            .report_later(&mut commands);
    }
    if is_last || is_drained || is_overdue {
        this.exit.get_or_insert(Exit::Left);
    }
}
