//! Letting a client in, or sending it to the server that has its player.

use std::{net::SocketAddr, time::Duration};

use ambit_core::wire::messages::{
    Credential, Endpoint, FallbackServers, JoinReason, Redirect, WireMessage,
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::shard::Shard;
use crate::{
    connection::server::{
        connection::Connection,
        handshake::{JoinAttempt, admit_client},
        hooks::{Admitting, JoinRequested, SessionOpened},
        session::{Session, Sessions},
    },
    durability::journal::Journal,
    io::{token::PlayerId, transport::ServerEndpoint, virtual_network::VirtualNetwork},
    shared::clock::WorldClock,
};

/// Fallback servers are given out again well within this.
const TOKEN_LIFETIME: Duration = Duration::from_secs(600);

/// On a cluster's [`Client`](crate::Client) that joined without a token: what the servers know it
/// by until it leaves.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guest(pub PlayerId);

/// A connection that has said hello, and waits for [`admit`] or [`redirect`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct JoinRequest {
    /// Names it in those calls.
    pub connection: Entity,
    /// Who it is.
    pub player: PlayerId,
    /// Whether it has no token.
    pub is_guest: bool,
    /// Whether another server has sent it here.
    pub was_sent: bool,
    /// Whether another server has told it that its session is on the way here.
    pub was_handed: bool,
}

/// Has a connection wait until the cluster has found its player's server.
pub(super) fn queue_join_request(
    InMut(JoinRequested(attempt)): InMut<JoinRequested>,
    mut shard: ResMut<Shard>,
) {
    let Some(mut attempt) = attempt.take() else { return };
    if attempt.player.is_none() {
        attempt.key = attempt.resume.map_or(attempt.key, |(key, _)| key);
        attempt.player = Some(PlayerId(u64::from_le_bytes(attempt.key.as_chunks().0[0])));
        attempt.is_guest = true;
    }
    shard.join_attempts.push(attempt);
}

pub(super) fn allow_inheriting(InMut(admitting): InMut<Admitting>) {
    admitting.may_inherit = true;
}

pub(super) fn identify_guest(InMut(opened): InMut<SessionOpened>, mut commands: Commands) {
    if let Some(player) = opened.guest {
        commands.entity(opened.client).try_insert(Guest(player));
    }
}

/// The connections that wait to join.
#[derive(SystemParam)]
pub struct Waiting<'w, 's> {
    shard: ResMut<'w, Shard>,
    index: Res<'w, Sessions>,
    sessions: Query<'w, 's, &'static Session>,
    connections: Query<'w, 's, &'static mut Connection>,
}

/// A system that admits the connections that resume sessions which are here, and lists the rest.
pub fn join_requests(mut waiting: Waiting, mut commands: Commands) -> Vec<JoinRequest> {
    let mut requests = Vec::new();
    for attempt in std::mem::take(&mut waiting.shard.join_attempts) {
        let JoinAttempt { connection, reason, is_guest, player: Some(player), .. } = attempt else {
            continue;
        };
        let session = waiting
            .index
            .by_player
            .get(&player)
            .and_then(|client| waiting.sessions.get(*client).ok());
        if session
            .zip(attempt.resume)
            .is_some_and(|(session, resume)| session.missed_since(resume).is_some())
        {
            commands.queue(move |world: &mut World| admit_client(world, attempt));
        } else if let Ok(mut open) = waiting.connections.get_mut(connection)
            && !open.is_closing()
        {
            open.is_queueing = true;
            waiting.shard.join_attempts.push(attempt);
            requests.push(JoinRequest {
                connection,
                player,
                is_guest,
                was_sent: reason != JoinReason::Direct,
                was_handed: reason == JoinReason::HandedOff,
            });
        }
    }
    requests
}

impl Shard {
    fn take_attempt(&mut self, connection: Entity) -> Option<JoinAttempt> {
        self.join_attempts.extract_if(.., |attempt| attempt.connection == connection).next()
    }
}

/// Lets it in. `serial` must be new in the whole cluster, and `session` is the player's as last stored.
/// Returns false if it has gone, or has been refused.
pub fn admit(world: &mut World, connection: Entity, serial: u32, session: Option<Vec<u8>>) -> bool {
    let Some(attempt @ JoinAttempt { player: Some(player), .. }) =
        world.resource_mut::<Shard>().take_attempt(connection)
    else {
        return false;
    };
    world.resource_mut::<Sessions>().last_serial = serial.saturating_sub(1);
    world.resource_mut::<Journal>().offer_session(player, session);
    admit_client(world, attempt);
    world.resource::<Sessions>().by_player.contains_key(&player)
}

/// Tells clients of other servers.
#[derive(SystemParam)]
pub struct Redirects<'w, 's> {
    shard: ResMut<'w, Shard>,
    sessions: Query<'w, 's, &'static Session>,
    connections: Query<'w, 's, &'static mut Connection>,
    endpoint: Option<Res<'w, ServerEndpoint>>,
    network: Option<Res<'w, VirtualNetwork>>,
    clock: Res<'w, WorldClock>,
}

impl Redirects<'_, '_> {
    pub(super) fn player_of(&self, client: Entity) -> Option<PlayerId> {
        self.sessions.get(client).ok()?.player
    }

    pub(super) fn connection_mut(&mut self, client: Entity) -> Option<Mut<'_, Connection>> {
        self.connections.get_mut(self.sessions.get(client).ok()?.connection?).ok()
    }

    pub(super) fn endpoint(&self, player: PlayerId, address: SocketAddr) -> Endpoint {
        let credential = match self.endpoint.as_ref().and_then(|endpoint| endpoint.key.as_ref()) {
            Some(key) => Credential::Token(
                key.issue_in(self.network.as_deref(), player, address, TOKEN_LIFETIME).to_bytes(),
            ),
            None => Credential::Open(address),
        };
        let transport_address =
            self.shard.transport_addresses.get(&address).cloned().unwrap_or_default();
        Endpoint { credential, transport_address }
    }

    fn fallbacks(&self, player: PlayerId, addresses: &[SocketAddr]) -> FallbackServers {
        FallbackServers {
            endpoints: addresses.iter().map(|address| self.endpoint(player, *address)).collect(),
            after: self.shard.patience,
        }
    }
}

/// A system that sends a connection to the server at `address`, and to the `fallbacks` if that one does not answer.
pub fn redirect(
    (In(connection), In(address), InRef(fallbacks)): (
        In<Entity>,
        In<SocketAddr>,
        InRef<[SocketAddr]>,
    ),
    mut redirects: Redirects,
) {
    let Some(player) = redirects.shard.take_attempt(connection).and_then(|attempt| attempt.player)
    else {
        return;
    };
    debug!(%connection, ?player, %address, "client redirected");
    let redirect = Redirect::Elsewhere(
        redirects.endpoint(player, address),
        redirects.fallbacks(player, fallbacks),
    );
    if let Ok(mut connection) = redirects.connections.get_mut(connection) {
        connection.close_with(&redirect, redirects.clock.now());
    }
}

/// A system that tells a client where to go if this server falls silent. Do it again every few minutes.
pub fn give_fallbacks(
    (In(client), InRef(fallbacks)): (In<Entity>, InRef<[SocketAddr]>),
    mut redirects: Redirects,
) {
    let Some(player) = redirects.player_of(client) else { return };
    let redirect = Redirect::Fallbacks(redirects.fallbacks(player, fallbacks));
    if let Some(mut connection) = redirects.connection_mut(client) {
        connection.outbox.reliable(&redirect.encode());
    }
}
