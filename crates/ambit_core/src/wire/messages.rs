//! Every message but state packets and their acknowledgements.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    actions::{ActionRequest, Completion, TimedAction},
    manifest::Manifest,
};
use crate::{
    Key, NetId,
    codec::{self, CodecError},
    rejection::Rejection,
};

/// Changes whenever the wire format does.
pub const PROTOCOL_VERSION: u32 = 7;

/// A message that travels as its tag, and then its fields in bincode.
///
/// Any layer can define one. A tag must differ from those of the other messages that go the same way, and
/// from `0xfe` and `0xff`, which state packets and their acknowledgements have.
pub trait WireMessage: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Its first byte.
    const TAG: u8;
    /// The size of the buffer to begin encoding it in.
    const USUAL_BYTES: usize = 32;

    /// The wire form.
    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(Self::USUAL_BYTES);
        bytes.push(Self::TAG);
        codec::encode_after(bytes, self).expect("messages hold only types that the codec supports")
    }

    /// The reverse. It fails for a message with another tag.
    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        let fields = bytes.strip_prefix(&[Self::TAG]);
        codec::decode(fields.ok_or_else(|| CodecError("a message is of another type".into()))?)
    }
}

macro_rules! tags {
    ($($message:ty = $tag:literal),* $(,)?) => {$(
        impl WireMessage for $message {
            const TAG: u8 = $tag;
        }
    )*};
}

// From a client. `Hello` keeps its tag and its fields, so that any release can refuse any other by version.
tags!(
    Hello = 0,
    Ping = 1,
    Ready = 3,
    GrantedWrite = 4,
    Completion = 5,
    Answer = 6,
    TimedAction = 9
);
// From a server. `Refused` keeps its tag and its fields too.
tags!(Refused = 0, Pong = 1, Welcome = 2, Proposal = 5, ProposalEnded = 6, Redirect = 8);
// Both ways.
tags!(GameMessage = 7);

/// A client asks to join.
#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    /// Its [`PROTOCOL_VERSION`].
    pub version: u32,
    /// An encoded [`Introduction`].
    pub introduction: Vec<u8>,
}

/// A client may not join, or may not stay.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refused {
    /// For the player to read.
    pub reason: String,
}

/// A client asks for the server's time.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ping {
    /// The client's own time, in microseconds.
    pub sent: u64,
}

/// Answers a [`Ping`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Pong {
    /// As in the ping.
    pub sent: u64,
    /// The world time, in microseconds.
    pub server: u64,
}

/// An exact action that a client must confirm. The fresh state has come just before.
#[derive(Debug, Serialize, Deserialize)]
pub struct Proposal {
    /// Names the exchange.
    pub exchange: u64,
    /// The action, without the entities that the client cannot see.
    pub request: ActionRequest,
}

/// Confirms or declines a [`Proposal`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    /// As in the proposal.
    pub exchange: u64,
    /// False declines.
    pub confirms: bool,
}

/// A [`Proposal`] has been committed or aborted.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProposalEnded {
    /// As in the proposal.
    pub exchange: u64,
    /// An error if it was aborted.
    pub result: Result<(), Rejection>,
}

/// A client has reached the server that it prepared for. Nothing reliable follows, unless it must stay.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ready {
    /// Counts each [`Redirect::Prepare`] and [`Redirect::Stay`] so far, so that a late answer can be told.
    pub redirects: u32,
}

/// What a server of a cluster tells a client about the others.
#[derive(Debug, Serialize, Deserialize)]
pub enum Redirect {
    /// The servers to try if this one falls silent.
    Fallbacks(FallbackServers),
    /// In place of a welcome: say hello there. The fallbacks are for if that server does not answer.
    Elsewhere(Endpoint, FallbackServers),
    /// Connect to this server too, and answer [`Ready`] when that is done.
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
pub struct Endpoint {
    /// What lets the client in. It has the server's UDP address.
    pub credential: Credential,
    /// The addresses of the server's other transports, if it has any.
    pub transport_address: String,
}

/// What lets a client into one server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Credential {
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
