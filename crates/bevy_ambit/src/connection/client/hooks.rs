//! The events in the life of a client's session, for the layers above to [hook](crate::shared::hooks) into.

use ambit_core::rejection::Rejection;

/// This app has begun to connect.
pub(crate) struct Connecting;

/// A server has admitted this client, and the game is about to hear of it.
pub(crate) struct Welcomed {
    /// The server's number for this session.
    pub serial: u32,
    /// If the server has resumed the session, the outcomes that it knows of, from the oldest unanswered action on.
    pub missed: Option<Vec<Result<(), Rejection>>>,
    /// Whether the session goes on from another server of a cluster.
    pub is_migration: bool,
}

/// The client has dropped its server's connection for another's.
pub(crate) struct ServerChanged;

/// What was held back during a move may go now, into [`ClientSession::direct_outbox`].
pub(crate) struct SendHeld;

/// The game is ending the session. What is put in the outbox now still reaches the server.
pub(crate) struct Disconnecting;

/// The session has ended, and the game is about to hear of it.
pub(crate) struct SessionEnded {
    /// Whether the server may still have it when the client connects again.
    pub may_resume: bool,
    /// A hook sets the number of the oldest unanswered action, or of the next.
    pub first_unanswered: u64,
}

/// The session that was lost will not be resumed.
pub(crate) struct ResumeAbandoned;
