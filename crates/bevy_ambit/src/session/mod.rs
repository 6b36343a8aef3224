//! Starting and ending a session, and who is in it.

mod commands;
mod nesting;
mod options;

use std::time::Duration;

use bevy::prelude::*;

pub use self::{
    commands::AmbitCommands,
    options::{Connect, Listen},
};
pub(crate) use self::{nesting::run_nested, options::Route};

/// What this app is in the current session. Read it; [`AmbitCommands`] changes it.
#[derive(Resource, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// There is no session.
    #[default]
    Idle,
    /// It is asking a server to let it join.
    Connecting,
    /// It has joined a server, and holds replicas.
    Client,
    /// It holds the masters, and has no player of its own.
    Server,
    /// It is a server with a player of its own, who sees the masters themselves.
    Host,
    /// It is a host that nobody can join.
    Offline,
}

impl Role {
    /// Whether this app holds the masters.
    pub fn is_serving(self) -> bool {
        matches!(self, Self::Server | Self::Host | Self::Offline)
    }

    /// Whether this app has a player of its own.
    pub fn is_playing(self) -> bool {
        matches!(self, Self::Client | Self::Host | Self::Offline)
    }
}

/// A run condition for systems that change masters: true on a server, a host and offline.
pub fn serving(role: Res<Role>) -> bool {
    role.is_serving()
}

/// A run condition for a player's systems: true on a joined client, a host and offline.
pub fn playing(role: Res<Role>) -> bool {
    role.is_playing()
}

/// A player. A server has one such entity for each; a client has only its own.
#[derive(Component, Debug)]
#[non_exhaustive]
pub struct Client;

/// The [`Client`] that is this app's own player.
#[derive(Component, Debug)]
#[non_exhaustive]
pub struct LocalClient;

/// Triggered where the masters are when a client joins, a host's own player included.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct ClientJoined {
    /// The new [`Client`].
    pub client: Entity,
    /// Whether its app carries on a stored session, as after a restart or a cluster's failover. Such a
    /// client needs what was not stored, but should not be paid or greeted for a new login.
    pub is_resumed: bool,
}

/// On a [`Client`] whose link has failed. It keeps its entities, and gets them back if it connects
/// again within [`reconnect_grace`](crate::AmbitSettings::reconnect_grace). One that has logged out has
/// it too, for as long as its last actions wait for a lock or for another server.
#[derive(Component, Debug)]
#[non_exhaustive]
pub struct Away {
    /// The [world time](crate::WorldClock) at which it will leave.
    pub until: Duration,
    /// How its link failed.
    pub reason: DisconnectReason,
}

/// Triggered on the server, in place of [`ClientJoined`], when a client that is still there has a
/// new connection.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct ClientReturned {
    /// The same [`Client`] as before.
    pub client: Entity,
}

/// Triggered where the masters are, just before a client and what it controls are despawned. If
/// the game despawns a client itself, it comes just after.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct ClientLeft {
    /// The [`Client`].
    pub client: Entity,
    /// Why it left.
    pub reason: DisconnectReason,
}

/// Triggered when this app's own player has joined, as a client, a host or offline.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct Connected {
    /// The [`LocalClient`].
    pub client: Entity,
}

/// Triggered on a client of a cluster whose server fell silent, once a server has it again. It has kept
/// its replicas and its actions, but messages from that silence may be lost, both ways.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct Reconnected {}

/// Triggered when this app's own player has left, or has failed to join. Its replicas are gone.
///
/// If the link failed, connect to the same server again to get the player's entities back.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct Disconnected {
    /// Why.
    pub reason: DisconnectReason,
}

/// Why a connection ended, or never began.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DisconnectReason {
    /// This app ended it.
    #[error("this app ended the session")]
    Requested,
    /// The other side ended it.
    #[error("the other side ended the session")]
    ClosedByPeer,
    /// The other side fell silent for [`AmbitSettings::timeout`](crate::AmbitSettings::timeout).
    #[error("the other side stopped answering")]
    TimedOut,
    /// Over 8 MiB of reliable messages were waiting for the link.
    #[error("the link cannot keep up with the reliable messages; send fewer or smaller ones")]
    TooSlow,
    /// Nothing answered a connect token. A server does not say why it ignores one.
    #[error(
        "no server accepted the token; check that one is running there, and get a new token, since \
         this one may be expired, already used, older than the server, or made with another key"
    )]
    TokenNotAccepted,
    /// Nothing answered at the address.
    #[error(
        "no server answered; start one there, and check the address, the port, any firewall, \
        and whether it wants a connect token"
    )]
    NoServer,
    /// The server would not let this client in, or stay, and said why.
    #[error("the server refused: {0}")]
    Refused(String),
    /// The other side sent something that the protocol does not allow.
    #[error("the other side broke the protocol: {0}")]
    Malformed(String),
    /// The transport failed.
    #[error("{0}")]
    Transport(String),
}
