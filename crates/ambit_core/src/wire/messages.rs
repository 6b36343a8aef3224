//! Every message but state packets and their acknowledgements.

use serde::{Deserialize, Serialize};

use super::{
    actions::{ActionRequest, Batch, Commit, Completion},
    manifest::Manifest,
};
use crate::{Key, NetId, codec, rejection::Rejection};

/// Changes whenever the wire format does.
pub const PROTOCOL_VERSION: u32 = 3;

/// From a client. Times are in microseconds.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum ClientMessage {
    /// Asks to join. It stays the first variant, so that any release can refuse any other by version.
    Hello { version: u32, introduction: Vec<u8> },
    /// Asks for the server's time.
    Ping { sent: u64 },
    /// Asks for an action to be applied.
    Action(ActionRequest),
    /// Carries one of the game's messages.
    GameMessage(GameMessage),
    /// Writes a granted component.
    Write(GrantedWrite),
    /// Gives the result of an ordered action.
    Completion(Completion),
    /// Confirms or declines a proposal.
    Answer { exchange: u64, confirms: bool },
    /// The client has reached the server that it prepared for. Nothing reliable follows, unless it must
    /// stay. `redirects` counts each `Prepare` and `Stay` so far, so that a late answer can be told.
    Ready { redirects: u32 },
}

/// From a server. Times are in microseconds.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum ServerMessage {
    /// The client may not join, or may not stay. It stays the first variant, like `Hello`.
    Refused { reason: String },
    /// Answers a ping.
    Pong { sent: u64, server: u64 },
    /// The client has joined.
    Welcome(Welcome),
    /// The exact result of one action.
    Commit(Commit),
    /// Ordered actions to evaluate.
    Batch(Batch),
    /// An exact action that the client must confirm. The fresh state has come just before.
    Proposal { exchange: u64, request: ActionRequest },
    /// A proposal has been committed or aborted.
    ExchangeEnded { exchange: u64, result: Result<(), Rejection> },
    /// Carries one of the game's messages.
    GameMessage(GameMessage),
    /// Moves the client within a cluster.
    Redirect(Redirect),
}

/// What a server of a cluster tells a client about the others.
#[derive(Debug, Serialize, Deserialize)]
pub enum Redirect {
    /// The servers to try if this one falls silent.
    Fallbacks(FallbackServers),
    /// In place of a welcome: say hello there. The fallbacks are for if that server does not answer.
    Elsewhere(Endpoint, FallbackServers),
    /// Connect to this server too, and answer [`ClientMessage::Ready`] when that is done.
    Prepare(Endpoint),
    /// The client's session has gone to the server that it prepared for.
    Switch,
    /// The migration is off, and the session stays here.
    Stay,
}

/// The other servers to which a client can go.
#[derive(Debug, Serialize, Deserialize)]
pub struct FallbackServers {
    /// In the order to try them.
    pub endpoints: Vec<Endpoint>,
    /// The silence after which to try them.
    pub after: std::time::Duration,
}

/// What a client needs in order to connect to one server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Endpoint {
    /// The address of a server that takes no tokens.
    Open(std::net::SocketAddr),
    /// A connect token.
    Token(Vec<u8>),
}

/// Why a client is saying hello to this server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinReason {
    /// The game connected to it, or another server fell silent.
    #[default]
    Direct,
    /// Another server answered its hello by naming this one.
    Redirected,
    /// Another server has handed its session to this one.
    HandedOff,
}

impl ClientMessage {
    /// The wire form.
    pub fn encode(&self) -> Vec<u8> {
        codec::encode(self).expect("messages hold only types that the codec supports")
    }
}

impl ServerMessage {
    /// The wire form.
    pub fn encode(&self) -> Vec<u8> {
        // Most batches fit, and growing to that size takes six allocations.
        let room = if matches!(self, Self::Batch(_)) { 512 } else { 32 };
        codec::encode_after(Vec::with_capacity(room), self)
            .expect("messages hold only types that the codec supports")
    }
}

/// What a client says of itself in its hello.
#[derive(Debug, Serialize, Deserialize)]
pub struct Introduction {
    /// Its types.
    pub manifest: Manifest,
    /// From a client that lost its link: its last welcome's key, and the number of its oldest
    /// unanswered action, or of its next.
    pub resume: Option<(SessionKey, u64)>,
    /// Why it is saying hello to this server.
    pub reason: JoinReason,
}

/// A secret with which a client proves that a session was its own.
pub type SessionKey = [u8; 16];

/// A client has joined.
#[derive(Debug, Serialize, Deserialize)]
pub struct Welcome {
    /// For resuming this session.
    pub key: SessionKey,
    /// How long the server will keep the session after losing the link.
    pub grace_ms: u32,
    /// The session's serial number. See [`first_spawn`](super::actions::first_spawn).
    pub session: u32,
    /// If a session was resumed, the outcomes of all the actions that the server has had, from the
    /// one that the client named.
    pub missed: Option<Vec<Result<(), Rejection>>>,
}

/// One of a game's messages.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GameMessage {
    /// The message's type, by its place in the manifest.
    pub kind: u16,
    /// The entities that it names. The body refers to them by their places here.
    pub entities: Vec<NetId>,
    /// The encoded message.
    pub body: Vec<u8>,
}

/// A client's new value for a component that it has been granted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrantedWrite {
    /// What is written.
    pub key: Key,
    /// The epoch of the grant as the client knew it. The server starts a new one whenever it
    /// overrules the client, and ignores writes that were made before the client heard.
    pub epoch: u64,
    /// The encoded component.
    pub value: Vec<u8>,
}
