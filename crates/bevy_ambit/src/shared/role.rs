//! What this app is in the current session, and why a session ends.

use bevy::prelude::*;

/// What this app is in the current session. Read it; [`AmbitCommands`](crate::AmbitCommands) changes it.
#[derive(Resource, Clone, Copy, Debug, Default, PartialEq, Eq, Reflect)]
#[reflect(Resource)]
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

/// Why a connection ended, or never began.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Reflect)]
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

impl DisconnectReason {
    pub(crate) fn malformed(cause: impl ToString) -> Self {
        Self::Malformed(cause.to_string())
    }
}
