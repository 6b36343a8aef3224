//! Clients dropping out and leaving.

use std::time::Duration;

use bevy::prelude::*;

use super::{
    connection::Connection,
    hooks::{AnyUndecided, ClientReleased, FlushNow, WentAway},
    session::Session,
};
use crate::{
    connection::events::{Away, Client, ClientLeft},
    io::packets::PeerId,
    shared::{
        clock::WorldClock,
        hooks::{run_hooks, run_hooks_later},
        role::DisconnectReason,
        settings::AmbitSettings,
        steps::{as_step, run_nested},
        systems::{call, call_later},
    },
};

/// How long a client that has logged out stays for its actions that wait.
const LONGEST_LOGOUT: Duration = Duration::from_secs(5);

/// Closes a connection, after telling the peer why if there is a `refusal`.
pub(crate) fn hang_up(
    In((entity, refusal)): In<(Entity, Option<String>)>,
    mut connections: Query<&mut Connection>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    let Ok(mut connection) = connections.get_mut(entity) else { return };
    match refusal {
        Some(reason) => connection.refuse(reason, clock.now()),
        None => commands.entity(entity).try_despawn(),
    }
}

/// Ends a connection. Its client is away if the link failed, or until the actions that it sent before
/// logging out are decided. Otherwise it leaves.
pub(crate) fn end_connection(world: &mut World, connection: Entity, reason: DisconnectReason) {
    use DisconnectReason::*;
    let client = world.get::<Connection>(connection).and_then(|connection| connection.client);
    debug!(%connection, ?client, %reason, "connection ended");
    let refusal = match &reason {
        Refused(why) => Some(why.clone()),
        Malformed(what) => Some(format!("this client broke the protocol: {what}")),
        _ => None,
    };
    call(world, hang_up, (connection, refusal));
    let Some(client) = client else { return };
    let Some(mut session) = world.get_mut::<Session>(client) else { return };
    session.connection = None;
    let keeps_requests = reason == ClosedByPeer
        && run_hooks(world, AnyUndecided { client, is_undecided: false }).is_undecided;
    run_hooks(world, ClientReleased { client, keeps_requests });
    let grace = match reason {
        _ if keeps_requests => LONGEST_LOGOUT,
        TimedOut | TooSlow | Transport(_) => world.resource::<AmbitSettings>().reconnect_grace,
        _ => Duration::ZERO,
    };
    if grace.is_zero() {
        return DespawnClient::silently(client, reason).apply(world);
    }
    run_hooks(world, WentAway(client));
    let until = world.resource::<WorldClock>().now().saturating_add(grace);
    if let Ok(mut client) = world.get_entity_mut(client) {
        client.remove::<PeerId>().insert(Away { until, reason });
    }
}

/// Makes a client leave, and tells it why.
pub(crate) fn kick_client(
    In((client, reason)): In<(Entity, String)>,
    sessions: Query<&Session>,
    mut commands: Commands,
) {
    let Ok(session) = sessions.get(client) else { return };
    commands.queue(run_hooks_later(FlushNow::Ready));
    commands.queue(DespawnClient::with_last_messages(
        client,
        DisconnectReason::Refused(reason.clone()),
    ));
    if let Some(connection) = session.connection {
        commands.queue(call_later(hang_up, (connection, Some(reason))));
    }
}

pub(crate) fn end_grace(
    away: Query<(Entity, &Away)>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    for (client, away) in &away {
        let is_overdue = clock.now() >= away.until;
        if !is_overdue && !has_logged_out(away) {
            continue;
        }
        commands.queue(as_step(move |world: &mut World| {
            let Some(reason) = world.get::<Away>(client).map(|away| away.reason.clone()) else {
                return;
            };
            if is_overdue
                || !run_hooks(world, AnyUndecided { client, is_undecided: false }).is_undecided
            {
                DespawnClient::silently(client, reason).apply(world);
            }
        }));
    }
}

pub(crate) fn has_logged_out(away: &Away) -> bool {
    away.reason == DisconnectReason::ClosedByPeer
}

/// Despawns a client, after telling the game.
pub(crate) struct DespawnClient {
    client: Entity,
    reason: DisconnectReason,
    sends_last_messages: bool,
}

impl DespawnClient {
    /// For a client that has no connection.
    pub fn silently(client: Entity, reason: DisconnectReason) -> Self {
        Self { client, reason, sends_last_messages: false }
    }

    /// The messages that the game sends on hearing of it still reach the client.
    pub fn with_last_messages(client: Entity, reason: DisconnectReason) -> Self {
        Self { client, reason, sends_last_messages: true }
    }
}

impl Command for DespawnClient {
    type Out = ();

    fn apply(self, world: &mut World) {
        let Self { client, reason, sends_last_messages } = self;
        if world.get::<Client>(client).is_none() {
            return;
        }
        debug!(%client, %reason, "client leaves");
        let announce = move |world: &mut World| {
            run_hooks(world, ClientReleased { client, keeps_requests: false });
            if let Some(mut session) = world.get_mut::<Session>(client) {
                session.dismissed = true;
            }
            world.trigger(ClientLeft { client, reason });
            world.flush();
        };
        if sends_last_messages {
            run_nested(world, announce);
            run_hooks(world, FlushNow::ReadyIfOwed(client));
        } else {
            announce(world);
        }
        _ = world.try_despawn(client);
    }
}
