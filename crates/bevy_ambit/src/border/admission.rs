//! Letting a client in, or sending it to the server that has its player.

use std::{net::SocketAddr, time::Duration};

use ambit_core::wire::messages::{Endpoint, FallbackServers, JoinReason, Redirect, ServerMessage};
use bevy::prelude::*;

use super::Border;
use crate::{
    PlayerId, WorldClock,
    journal::Journal,
    server::{self, Connection, Hello, Seat, Seats, send_reliably},
    transport::Entrance,
};

/// Fallback servers are given out again well within this.
const TOKEN_LIFETIME: Duration = Duration::from_secs(600);

/// On a cluster's [`Client`](crate::Client) that joined without a token: what the servers know it
/// by until it leaves.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guest(pub PlayerId);

impl Guest {
    pub(crate) fn identify(client: &mut EntityWorldMut, player: PlayerId, is_guest: bool) {
        if is_guest {
            client.insert(Self(player))
        } else {
            client.insert(player)
        };
    }
}

/// A connection that has said hello, and waits for [`admit`] or [`redirect`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Knock {
    /// Names it in those calls.
    pub connection: Entity,
    /// Who it is.
    pub player: PlayerId,
    /// Whether it has no token.
    pub is_guest: bool,
    /// Whether another server has sent it here.
    pub was_sent: bool,
    /// Whether another server has told it that its seat is on the way here.
    pub was_handed: bool,
}

/// Admits the connections that take up seats which are here, and lists the rest.
pub fn knocks(world: &mut World) -> Vec<Knock> {
    let mut knocks = Vec::new();
    for hello in std::mem::take(&mut world.resource_mut::<Border>().hellos) {
        let (Hello { connection, approach, .. }, Some(player)) = (hello, hello.player) else {
            continue;
        };
        if hello.resumes(world) {
            server::admit(world, hello);
        } else if let Some(mut open) =
            world.get_mut::<Connection>(connection).filter(|it| !it.is_closing())
        {
            open.is_queueing = true;
            world.resource_mut::<Border>().hellos.push(hello);
            let (was_sent, was_handed) =
                (approach != JoinReason::Direct, approach == JoinReason::HandedOff);
            knocks.push(Knock {
                connection,
                player,
                is_guest: hello.is_guest,
                was_sent,
                was_handed,
            });
        }
    }
    knocks
}

fn take_hello(world: &mut World, connection: Entity) -> Option<Hello> {
    world.resource_mut::<Border>().hellos.extract_if(.., |it| it.connection == connection).next()
}

/// Lets it in. `serial` must be new in the whole cluster, and `session` is the player's as last stored.
/// Returns false if it has gone, or has been refused.
pub fn admit(world: &mut World, connection: Entity, serial: u32, session: Option<Vec<u8>>) -> bool {
    let Some(hello) = take_hello(world, connection) else { return false };
    world.resource_mut::<Seats>().last_serial = serial.saturating_sub(1);
    hello
        .player
        .into_iter()
        .for_each(|player| world.resource_mut::<Journal>().offer_session(player, session.clone()));
    server::admit(world, hello);
    hello.player.is_some_and(|player| world.resource::<Seats>().by_player.contains_key(&player))
}

pub(super) fn door(world: &World, player: PlayerId, address: SocketAddr) -> Endpoint {
    match world.get_resource::<Entrance>().and_then(|it| it.key.as_ref()) {
        Some(key) => {
            Endpoint::Token(key.issue_in(world, player, address, TOKEN_LIFETIME).to_bytes())
        }
        None => Endpoint::Open(address),
    }
}

fn doors(world: &World, player: PlayerId, addresses: &[SocketAddr]) -> FallbackServers {
    let doors = addresses.iter().map(|address| door(world, player, *address)).collect();
    FallbackServers { endpoints: doors, after: world.resource::<Border>().patience }
}

/// Sends it to the server at `address`, and to the `spares` if that one does not answer.
pub fn redirect(world: &mut World, connection: Entity, address: SocketAddr, spares: &[SocketAddr]) {
    let Some(player) = take_hello(world, connection).and_then(|hello| hello.player) else { return };
    let direction = Redirect::Elsewhere(door(world, player, address), doors(world, player, spares));
    let now = world.resource::<WorldClock>().now();
    if let Some(mut connection) = world.get_mut::<Connection>(connection) {
        connection.close_with(&ServerMessage::Redirect(direction), now);
    }
}

/// Tells a client where to go if this server falls silent. Do it again every few minutes.
pub fn give_spares(world: &mut World, client: Entity, spares: &[SocketAddr]) {
    if let Some(player) = world.get::<Seat>(client).and_then(|seat| seat.player) {
        let direction = Redirect::Fallbacks(doors(world, player, spares));
        send_reliably(world, client, &ServerMessage::Redirect(direction));
    }
}
