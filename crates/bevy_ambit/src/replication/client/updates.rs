//! Takes state packets and commits from the server, and acknowledges them.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{
    Kind, NetId, Write,
    inbox::Inbox,
    wire::{actions::Commit, commit::CommitRun},
};
use bevy::prelude::*;

use super::{departures::Depart, leaving::LeaveReason};
use crate::{
    connection::{
        channels::Urgency,
        client::{
            handlers::{Handled, Incoming},
            hooks::{Connecting, ServerChanged},
            session::ClientSession,
        },
    },
    replication::stand_ins::StandIns,
    shared::{
        hooks::run_hooks_later,
        ids::NetIds,
        registry::{Registry, kinds::CONTROL},
        role::DisconnectReason,
    },
};

/// How long a replica outlasts a move to another server, if that does not bring it into view.
const CARRIED_FOR: Duration = Duration::from_secs(1);

/// What the server has said of this client's replicas. It exists for as long as the session does.
#[derive(Resource)]
pub(crate) struct Updates {
    pub inbox: Inbox,
    /// The replicas that only an earlier server has spoken of, with their components.
    pub carried: BTreeMap<NetId, Vec<Kind>>,
    /// The writes that this client has worked out for its own unanswered actions, by number. A server that accepts
    /// them does not send them back.
    pub completed: BTreeMap<u64, Vec<Write>>,
}

/// A commit that answers an action, or ends one that was broadcast, has been put in the inbox.
pub(crate) struct CommitReceived {
    pub commit: Commit,
}

pub(crate) fn open_inbox(
    _: InMut<Connecting>,
    registry: Res<Registry>,
    mut ids: ResMut<NetIds>,
    mut stand_ins: ResMut<StandIns>,
    mut commands: Commands,
) {
    ids.set_client(true);
    *stand_ins = StandIns { is_enabled: true, ..default() };
    commands.insert_resource(Updates {
        inbox: Inbox::new(registry.kinds()),
        carried: BTreeMap::new(),
        completed: BTreeMap::new(),
    });
}

pub(crate) fn carry_replicas(
    _: InMut<ServerChanged>,
    mut updates: ResMut<Updates>,
    registry: Res<Registry>,
) {
    let old = std::mem::replace(&mut updates.inbox, Inbox::new(registry.kinds()));
    updates.carried.extend(old.into_view());
    updates.completed.clear();
}

pub(crate) fn handle_state(InRef(packet): InRef<[u8]>, mut updates: ResMut<Updates>) -> Handled {
    updates.inbox.handle_state(packet).map_err(DisconnectReason::malformed)
}

pub(crate) fn handle_commits(
    In(run): In<Incoming<CommitRun>>,
    mut updates: ResMut<Updates>,
    mut commands: Commands,
) -> Handled {
    for mut commit in run.message.0 {
        let completed =
            commit.outcome.as_ref().and_then(|(number, _)| updates.completed.remove(number));
        if commit.is_as_completed {
            commit.writes = completed
                .ok_or_else(|| DisconnectReason::malformed("a commit accepts no result"))?;
            commit.coded.clear();
        }
        updates.inbox.handle_commit(&mut commit).map_err(DisconnectReason::malformed)?;
        if commit.outcome.is_some() || commit.settles.is_some() {
            commands.queue(run_hooks_later(CommitReceived { commit }));
        }
    }
    Ok(())
}

pub(crate) fn note_own_entities(updates: Res<Updates>, mut session: ResMut<ClientSession>) {
    session.migration.awaits_own_entities =
        updates.carried.values().any(|kinds| kinds.contains(&CONTROL));
}

pub(crate) fn drop_carried_replicas(
    mut updates: ResMut<Updates>,
    session: Res<ClientSession>,
    mut commands: Commands,
) {
    let migration = &session.migration;
    if !updates.carried.is_empty()
        && !migration.is_between_servers()
        && migration.since_arrival().is_some_and(|time| time > CARRIED_FOR)
    {
        let unseen = std::mem::take(&mut updates.carried).into_keys();
        commands.queue(Depart(unseen.map(|id| (id, LeaveReason::OutOfView)).collect()));
    }
}

pub(crate) fn send_ack(mut updates: ResMut<Updates>, mut session: ResMut<ClientSession>) {
    if let Some(ack) = updates.inbox.poll_ack() {
        session.direct_outbox().unreliable_with(Urgency::Soon, &ack.encode());
    }
}
