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
    Letter(Letter),
    /// Writes a granted component.
    Write(GrantedWrite),
    /// Gives the result of an ordered action.
    Completion(Completion),
    /// Confirms or declines a proposal.
    Answer { exchange: u64, confirms: bool },
    /// It has reached the server that it was sent to. Nothing reliable follows, unless it must stay.
    /// It counts the times that it has been told to approach or to stay, so that a late one is known.
    Ready { directions: u32 },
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
    Letter(Letter),
    /// Moves the client within a cluster.
    Direction(Direction),
}

/// What a server of a cluster tells a client about the others.
#[derive(Debug, Serialize, Deserialize)]
pub enum Direction {
    /// The servers to ask if this one falls silent.
    Spares(Spares),
    /// In place of a welcome: say hello there. The spares are for if that server does not answer.
    Elsewhere(Door, Spares),
    /// Connect to this server too, and say when that is done.
    Approach(Door),
    /// The client's seat has gone to the server that it approached.
    Switch,
    /// It has not, and will not.
    Stay,
}

/// Where else a client can go.
#[derive(Debug, Serialize, Deserialize)]
pub struct Spares {
    /// In the order to try them.
    pub doors: Vec<Door>,
    /// The silence after which to do that.
    pub after: std::time::Duration,
}

/// A way into one server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Door {
    /// The address of a server that takes no tokens.
    Open(std::net::SocketAddr),
    /// A connect token.
    Token(Vec<u8>),
}

/// Why a client is saying hello to this server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Approach {
    /// The game dialled it, or another fell silent.
    #[default]
    Dialled,
    /// Another server answered its hello by naming this one.
    Sent,
    /// Another server has handed its seat to this one.
    Handed,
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
    /// How it comes to be here.
    pub approach: Approach,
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
    /// See [`first_spawn`](super::actions::first_spawn).
    pub seat: u32,
    /// If a session was resumed, the outcomes of all the actions that the server has had, from the
    /// one that the client named.
    pub missed: Option<Vec<Result<(), Rejection>>>,
}

/// One of a game's messages.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Letter {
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
