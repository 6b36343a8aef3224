//! Remote clients joining and returning.

use ambit_core::{
    codec,
    wire::messages::{Hello, Introduction, PROTOCOL_VERSION, SessionKey, Welcome, WireMessage},
};
use bevy::prelude::*;

use super::{
    connection::Connection,
    hooks::{Admitting, ClientReleased, JoinRequested, SessionOpened},
    leaving::{DespawnClient, end_connection, hang_up, has_logged_out},
    session::{Session, Sessions},
};
use crate::{
    connection::events::{Away, Client, ClientJoined, ClientReturned},
    io::{packets::PeerId, token::PlayerId, virtual_network::VirtualNetwork},
    shared::{
        hooks::run_hooks, registry::Registry, role::DisconnectReason, settings::AmbitSettings,
        systems::call,
    },
};

/// While this exists, a server refuses new clients, and tells them this reason. The clients that it has stay, and may
/// return after losing their links.
#[derive(Resource, Clone, Debug, Reflect)]
#[reflect(Resource)]
pub struct NotAdmitting(pub String);

/// A client's request to join, once it is known to be of the same game.
#[derive(Clone, Copy)]
pub(crate) struct JoinAttempt {
    pub connection: Entity,
    pub player: Option<PlayerId>,
    /// Whether `player` is only made from `key`.
    pub is_guest: bool,
    #[cfg(feature = "sharding")]
    pub reason: ambit_core::wire::messages::JoinReason,
    /// The key of the session to take up again, and the number of its oldest unanswered action.
    pub resume: Option<(SessionKey, u64)>,
    /// For its session, if that is new.
    pub key: SessionKey,
}

/// Refuses a connection whose hello is of another game, and otherwise lets it ask to join.
pub(crate) fn answer_hello(
    In((connection, hello)): In<(Entity, Hello)>,
    connections: Query<&Connection>,
    (sessions, away): (Res<Sessions>, Query<&Away>),
    registry: Res<Registry>,
    network: Option<Res<VirtualNetwork>>,
    mut commands: Commands,
) {
    let Ok(&Connection { player, .. }) = connections.get(connection) else { return };
    let introduction = match read_hello(&registry, &hello) {
        Ok(introduction) => introduction,
        Err(reason) => {
            let reason = DisconnectReason::Refused(reason);
            return commands
                .queue(move |world: &mut World| end_connection(world, connection, reason));
        }
    };
    // A player who has logged out leaves before joining anew.
    if let Some(&former) = player.and_then(|player| sessions.by_player.get(&player))
        && away.get(former).is_ok_and(has_logged_out)
    {
        commands.queue(DespawnClient::silently(former, DisconnectReason::ClosedByPeer));
    }
    let attempt = JoinAttempt {
        connection,
        player,
        is_guest: false,
        #[cfg(feature = "sharding")]
        reason: introduction.reason,
        resume: introduction.resume,
        key: network
            .map_or_else(renetcode2::generate_random_bytes, |network| network.random_bytes()),
    };
    commands.queue(move |world: &mut World| {
        if let JoinRequested(Some(attempt)) = run_hooks(world, JoinRequested(Some(attempt))) {
            admit_client(world, attempt);
        }
    });
}

fn read_hello(
    registry: &Registry,
    Hello { version, introduction }: &Hello,
) -> Result<Introduction, String> {
    if *version != PROTOCOL_VERSION {
        return Err(format!(
            "it speaks protocol {PROTOCOL_VERSION} and the client {version}; \
             use the same release of bevy_ambit on both"
        ));
    }
    let introduction: Introduction = codec::decode(introduction)
        .map_err(|error| format!("the client's hello cannot be read: {error}"))?;
    registry.manifest().difference(&introduction.manifest).map_or(Ok(introduction), Err)
}

/// Gives a connection its client, which is a new one unless the player has one here already.
pub(crate) fn admit_client(world: &mut World, attempt: JoinAttempt) {
    let connection = attempt.connection;
    if world.get::<Connection>(connection).is_none_or(Connection::is_closing) {
        return;
    }
    let returning = find_session(world, &attempt);
    let Admitting { restored, may_inherit, .. } =
        run_hooks(world, Admitting { attempt, restored: None, may_inherit: false });
    let is_inherited = may_inherit && restored.is_some();
    // A server that has inherited a player must take it, since no other can.
    if returning.is_none()
        && !is_inherited
        && let Some(reason) = reason_to_refuse(world)
    {
        return end_connection(world, connection, DisconnectReason::Refused(reason));
    }
    let client = returning.unwrap_or_else(|| world.spawn(Client).id());
    let replaced =
        world.get_mut::<Session>(client).and_then(|mut session| session.connection.take());
    if let Some(old) = replaced {
        call(world, hang_up, (old, Some("this player has joined again from elsewhere".into())));
        run_hooks(world, ClientReleased { client, keeps_requests: false });
    }
    if world.get_entity(client).is_err() {
        let reason = "this player has just left; try again".into();
        return end_connection(world, connection, DisconnectReason::Refused(reason));
    }
    let restored = restored.filter(|_| returning.is_none() || !is_inherited);
    let is_inherited = is_inherited && restored.is_some();
    let missed = call(world, open_session, (attempt, client, restored, is_inherited));
    run_hooks(
        world,
        SessionOpened {
            client,
            connection: Some(connection),
            replaces_connection: replaced.is_some(),
            is_inherited,
            tells_outcomes: missed.is_some_and(|count| count > 0),
            guest: attempt.player.filter(|_| attempt.is_guest),
        },
    );
    if returning.is_some() {
        world.trigger(ClientReturned { client });
    } else {
        world.trigger(ClientJoined { client, is_resumed: missed.is_some() });
    }
}

/// Why the server takes no new client now, if it does not.
fn reason_to_refuse(world: &World) -> Option<String> {
    if let Some(NotAdmitting(reason)) = world.get_resource() {
        return Some(reason.clone());
    }
    let max_clients = world.resource::<AmbitSettings>().max_clients;
    (world.resource::<Sessions>().by_key.len() >= max_clients).then(|| {
        format!("it is full, with {max_clients} clients; try later, or raise its `max_clients`")
    })
}

/// Resumes the client's session or the restored one, or else starts another, and sends the welcome.
/// If it has resumed one, it returns how many outcomes the client had missed.
fn open_session(
    In((attempt, client, mut restored, is_inherited)): In<(
        JoinAttempt,
        Entity,
        Option<Session>,
        bool,
    )>,
    mut sessions: Query<&mut Session>,
    mut connections: Query<&mut Connection>,
    mut index: ResMut<Sessions>,
    settings: Res<AmbitSettings>,
    mut commands: Commands,
) -> Option<usize> {
    let JoinAttempt { player, is_guest, resume, key, .. } = attempt;
    let mut connection = connections.get_mut(attempt.connection).ok()?;
    let mut present = sessions.get_mut(client).ok();
    // A new process of the same player gets the entities, and starts its own count of actions.
    let missed =
        restored.as_ref().or(present.as_deref()).and_then(|session| session.missed_since(resume?));
    if missed.is_none() {
        restored = Some(Session::new(key, player, index.next_serial()));
    } else if let Some(session) = restored.as_mut().filter(|_| is_inherited) {
        // Other servers may have replicas of what its lost actions had spawned, under the old ids.
        session.serial = index.next_serial();
    }
    let session = restored.as_mut().or(present.as_deref_mut())?;
    session.connection = Some(attempt.connection);
    let missed_count = missed.as_ref().map(Vec::len);
    debug!(
        %client,
        connection = %attempt.connection,
        session = session.serial,
        ?player,
        is_resumed = missed.is_some(),
        "client admitted"
    );
    let grace_ms = settings.reconnect_grace.as_millis().try_into().unwrap_or(u32::MAX);
    connection.client = Some(client);
    connection.outbox.reliable(
        &Welcome { key: session.key, session: session.serial, grace_ms, missed }.encode(),
    );

    let mut client = commands.entity(client);
    if let Some(session) = restored {
        client.try_insert(session);
    }
    client.try_insert(PeerId(connection.id)).try_remove::<Away>();
    if let Some(player) = player.filter(|_| !is_guest) {
        client.try_insert(player);
    }
    missed_count
}

/// A token's player id finds a session. Without tokens, only the last welcome's key does.
fn find_session(world: &World, attempt: &JoinAttempt) -> Option<Entity> {
    let sessions = world.resource::<Sessions>();
    if let Some(player) = attempt.player {
        return sessions.by_player.get(&player).copied();
    }
    let client = *sessions.by_key.get(&attempt.resume?.0)?;
    world.get::<Session>(client)?.player.is_none().then_some(client)
}
