//! Decides what each connection's send barrier waits for.

use bevy::prelude::*;

use super::journal::Journal;
use crate::connection::server::{connection::Connection, hooks::SessionOpened, session::Session};

/// On a connection: the checkpoints that what goes to it must wait for.
#[derive(Component, Default)]
pub(crate) struct AwaitedCheckpoints {
    /// For what is put in the outbox from now on.
    messages: u64,
    /// Its welcome tells of an action in this one, so it waits for that even if the store is failing.
    welcome: u64,
}

/// On a client: the checkpoint that has its last exact action.
#[derive(Component)]
pub(crate) struct LastExactAction(pub u64);

/// Keeps back what goes to these remote clients from now on, until all that is kept from anyone is stored.
pub(crate) fn keep_back(
    In(clients): In<Vec<Entity>>,
    sessions: Query<&Session>,
    mut awaits: Query<&mut AwaitedCheckpoints>,
    journal: Res<Journal>,
) {
    for connection in sessions.iter_many(clients).filter_map(|session| session.connection) {
        if let Ok(mut awaits) = awaits.get_mut(connection) {
            awaits.messages = journal.awaited();
        }
    }
}

/// A new connection may see what an action that is not stored yet has led to.
pub(super) fn hold_welcome(
    InMut(opened): InMut<SessionOpened>,
    last: Query<&LastExactAction>,
    journal: Res<Journal>,
    mut commands: Commands,
) {
    let Some(connection) = opened.connection else { return };
    let welcome =
        last.get(opened.client).ok().filter(|_| opened.tells_outcomes).map_or(0, |last| last.0);
    commands
        .entity(connection)
        .try_insert(AwaitedCheckpoints { messages: journal.awaited(), welcome });
}

/// Holds this frame's messages if they must wait, and lets go those whose checkpoints are stored.
pub(super) fn pass_barriers(
    mut connections: Query<(&mut Connection, Option<&AwaitedCheckpoints>)>,
    journal: Res<Journal>,
) {
    for (mut connection, awaits) in &mut connections {
        if !connection.outbox.is_empty() || connection.barrier.is_some() {
            let (stored, everyone_needs) =
                journal.progress(awaits.map_or(0, |awaits| awaits.welcome));
            connection.pass_barrier(
                everyone_needs.max(awaits.map_or(0, |awaits| awaits.messages)),
                stored,
            );
        }
    }
}

pub(super) fn lift_barriers(mut connections: Query<&mut Connection>) {
    for mut connection in &mut connections {
        connection.pass_barrier(0, u64::MAX);
    }
}
