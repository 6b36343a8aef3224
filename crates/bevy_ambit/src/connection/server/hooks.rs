//! The events in the life of a server and its sessions, for the layers above to [hook](crate::shared::hooks) into.

use bevy::prelude::*;

use super::{handshake::JoinAttempt, session::Session};
use crate::io::token::PlayerId;

/// The server is about to admit its first client. A hook can keep it from starting.
#[derive(Default)]
pub(crate) struct ServerStarting {
    pub store_error: Option<String>,
}

/// The server's connections are about to get their last chance to send.
pub(crate) enum ServerClosing {
    /// All clients have left, and the session ends.
    Stopped,
    /// The app is exiting, and its clients stay as they are, for a store to save.
    Exiting,
}

/// A client of the same game has asked to join. It is admitted, unless a hook takes the request.
pub(crate) struct JoinRequested(pub Option<JoinAttempt>);

/// A client is being admitted. A hook can supply its session from before a restart.
#[cfg_attr(
    not(feature = "durability"),
    expect(dead_code, reason = "only a store has such sessions")
)]
pub(crate) struct Admitting {
    pub attempt: JoinAttempt,
    pub restored: Option<Session>,
    /// Whether a restored session is another server's, which has failed.
    pub may_inherit: bool,
}

/// A client has joined or returned, and the game is about to hear of it.
#[cfg_attr(
    not(feature = "sharding"),
    expect(dead_code, reason = "a store and a cluster read the rest")
)]
pub(crate) struct SessionOpened {
    pub client: Entity,
    /// `None` for a host's own player.
    pub connection: Option<Entity>,
    /// Whether it had another connection until now.
    pub replaces_connection: bool,
    /// Whether it comes from a server that has failed.
    pub is_inherited: bool,
    /// Whether its welcome tells it of outcomes that it has missed.
    pub tells_outcomes: bool,
    /// What a cluster knows it by, if it has no token.
    pub guest: Option<PlayerId>,
}

/// Nothing may wait for an answer from this client any more.
pub(crate) struct ClientReleased {
    pub client: Entity,
    /// Whether its own requests that wait go on. If not, each must get its outcome now.
    pub keeps_requests: bool,
}

/// Asks whether any request of this client's still waits for its outcome.
pub(crate) struct AnyUndecided {
    pub client: Entity,
    pub is_undecided: bool,
}

/// This client has lost its connection, and is about to become [`Away`](crate::Away).
pub(crate) struct WentAway(pub Entity);

/// The layers above should fill the outboxes now, since the end of the frame is too late.
pub(crate) enum FlushNow {
    /// With all that is ready.
    Ready,
    /// The same, but only if something reliable waits for this client.
    ReadyIfOwed(Entity),
    /// With all that is reliable, ready or not, since no round will follow.
    Everything,
}
