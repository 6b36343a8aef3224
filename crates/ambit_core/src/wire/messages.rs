//! Every message but state packets.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{NetId, Stamp, Write, codec, rejection::Rejection};

/// Changes whenever the wire format does.
pub const PROTOCOL_VERSION: u32 = 1;

/// From a client. Times are in microseconds.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum ClientMessage {
    /// Asks to join. It stays the first variant, so that any release can refuse any other by version.
    Hello { version: u32, manifest: Vec<u8> },
    /// Asks for the server's time.
    Ping { sent: u64 },
    /// Says what has arrived.
    Ack(Ack),
    /// Asks for an action to be applied.
    Action(ActionRequest),
}

/// From a server. Times are in microseconds.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum ServerMessage {
    /// The client may not join. It stays the first variant, like `Hello`.
    Refused { reason: String },
    /// Answers a ping.
    Pong { sent: u64, server: u64 },
    /// The client has joined.
    Welcome,
    /// The exact result of one action.
    Commit(Commit),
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
        codec::encode(self).expect("messages hold only types that the codec supports")
    }
}

/// What a viewer has received.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    /// The sequence numbers of recent state packets.
    pub packets: Vec<RangeInclusive<u64>>,
    /// How many commits it has applied.
    pub commits: u64,
}

/// An action as it travels.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ActionRequest {
    /// The action's type, by its place in the manifest.
    pub kind: u16,
    /// When the submitter made it, in milliseconds of world time.
    pub time_ms: u64,
    /// The entity that acts.
    pub actor: NetId,
    /// The entities that the action names. The body refers to them by their places here.
    pub entities: Vec<NetId>,
    /// The encoded action.
    pub body: Vec<u8>,
}

/// The writes of one action, to be applied together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    /// The action's place in the server's order.
    pub stamp: Stamp,
    /// For the submitter, the answer to its oldest unanswered action. `None` for an onlooker.
    pub outcome: Option<Result<(), Rejection>>,
    /// Those of the action's writes that the viewer may see.
    pub writes: Vec<Write>,
}

/// What both sides must agree on before any value can be understood.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// Component names, in the order of their kinds.
    pub components: Vec<String>,
    /// Action names, in the order of their kinds.
    pub actions: Vec<String>,
    /// The name and fingerprint of each piece of shared data, sorted.
    pub shared: Vec<(String, u64)>,
}

impl Manifest {
    /// The first way in which `client` differs from this, the server's, with the cure.
    pub fn difference(&self, client: &Self) -> Option<String> {
        let names = |manifest: &Self| -> Vec<String> {
            manifest.shared.iter().map(|(name, _)| name.clone()).collect()
        };
        list_difference("component", "replicate", &self.components, &client.components)
            .or_else(|| list_difference("action", "add_action", &self.actions, &client.actions))
            .or_else(|| list_difference("shared data", "share", &names(self), &names(client)))
            .or_else(|| {
                let ((name, _), _) = self.shared.iter().zip(&client.shared).find(|(a, b)| a != b)?;
                Some(format!(
                    "shared data `{name}` differs from the server's; pass the same value to `share` on both"
                ))
            })
    }
}

fn list_difference(what: &str, call: &str, server: &[String], client: &[String]) -> Option<String> {
    // A client chooses these names, and they end up in the server's log.
    let shown = |name: &String| name.escape_debug().take(200).collect::<String>();
    let only_on = |side: &str, ours: &[String], theirs: &[String]| {
        let name = shown(ours.iter().find(|name| !theirs.contains(name))?);
        Some(format!(
            "{what} `{name}` is registered only on the {side}; call `{call}` for it on both"
        ))
    };
    only_on("server", server, client).or_else(|| only_on("client", client, server)).or_else(|| {
        let (ours, theirs) = server.iter().zip(client).find(|(a, b)| a != b)?;
        Some(format!(
            "the server registers {what} `{ours}` where the client registers `{}`; \
             call `{call}` in the same order on both",
            shown(theirs)
        ))
    })
}
