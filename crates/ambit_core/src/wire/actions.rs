//! The messages that carry actions and their results.

use serde::{Deserialize, Serialize};

use super::view::View;
use crate::{NetId, Version, Write, ordering::Order, queue::Evaluation, rejection::Rejection};

/// The most entities that one action can spawn.
pub const MAX_SPAWNS: u64 = 64;

/// The id of the first entity that an action spawns. Every evaluator can work it out, so a
/// predicted spawn has its real id from the start. No other master's id has the top bit used here.
pub fn first_spawn(session: u32, action_number: u64) -> NetId {
    NetId(1 << 62 | (u64::from(session) & 0xff_ffff) << 38 | (action_number & 0xffff_ffff) << 6)
}

/// An action as it travels. Both sides number a client's reliable actions by counting them.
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
    /// What the submitter saw of each critical component, in the footprint's order.
    pub seen: Vec<Option<Vec<u8>>>,
}

impl ActionRequest {
    /// Roughly what it takes on the wire.
    pub fn size(&self) -> usize {
        let seen = self.seen.iter().map(|value| 1 + value.as_ref().map_or(0, Vec::len));
        self.body.len() + size_of_val(&self.entities[..]) + seen.sum::<usize>()
    }
}

/// The id that follows `id` among those of what a client's ticks spawn. No action's spawn has the bit that is
/// set here, short of its session's two billionth. A run of them starts from any number.
pub fn next_tick_spawn(id: NetId) -> NetId {
    NetId(1 << 62 | 1 << 37 | (id.0.wrapping_add(1) & ((1 << 62) - 1)))
}

/// Where an action belongs among its submitter's ticks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ActionTiming {
    /// If its actor is predicted, the number of the input that it comes just before.
    pub before_input: Option<u64>,
    /// What the player was looking at.
    pub view: Option<View>,
}

/// How a client's reliable actions travel in a game that has ticks.
#[derive(Debug, Serialize, Deserialize)]
pub struct TimedAction {
    /// When to run it.
    pub timing: ActionTiming,
    /// The action.
    pub request: ActionRequest,
}

/// Exact values, to be applied together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Commit {
    /// Their place in the server's order.
    pub version: Version,
    /// For an action's submitter, its number and its outcome.
    pub outcome: Option<(u64, Result<(), Rejection>)>,
    /// Those of the writes that the viewer may see, sorted by key.
    pub writes: Vec<Write>,
    /// The indices of the writes whose values are in coded form, until an inbox has taken the commit.
    pub coded: Vec<usize>,
    /// For an action's submitter, the entities that it spawned.
    pub spawned: Vec<Introduced>,
    /// The broadcast action that these writes make final.
    pub settles: Option<Order>,
    /// The writes are left out, since they are those of the submitter's own [`Completion`].
    pub is_as_completed: bool,
}

/// An entity that comes into view with a commit, and not with a round.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Introduced {
    /// The entity.
    pub id: NetId,
    /// Its alias.
    pub alias: u32,
    /// The last state packet before it had that alias.
    pub after_packet: u64,
}

/// Ordered actions for a client to evaluate, with all that they depend on.
#[derive(Debug, Serialize, Deserialize)]
pub struct Batch {
    /// Every action before this one is installed, so the client may forget its result.
    pub oldest: Order,
    /// Whether the client must first forget the installed values that earlier batches have brought.
    pub starts_afresh: bool,
    /// The installed values of the keys that the actions read, where they differ from what the client has kept.
    pub blind: Vec<Write>,
    /// Actions sent earlier, whose results come after the installed values.
    pub known: Vec<Order>,
    /// Oldest first.
    pub actions: Vec<Ordered>,
}

/// An action with its place, and what the server has decided for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ordered {
    /// Its place.
    pub order: Order,
    /// The entities in its area.
    pub nearby: Vec<NetId>,
    /// The action itself.
    pub source: Source,
}

/// Whose an ordered action is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Source {
    /// The client's own, which it still has.
    Own {
        /// Its number in the session.
        number: u64,
        /// The time that the server has given it, unless that is the client's own.
        time_ms: Option<u64>,
    },
    /// Another client's.
    Other {
        /// The action.
        request: ActionRequest,
        /// See [`first_spawn`].
        first_spawn: NetId,
        /// Why this client is sent it.
        purpose: Purpose,
    },
}

/// Why a client is sent another's action.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// The client's own depends on it. Its completion can stand in for a silent submitter's.
    Needed,
    /// The client's next action may depend on it.
    Pushed,
    /// Every client evaluates it, and shows the result.
    Broadcast,
}

/// A client's result for an ordered action.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Completion {
    /// The action.
    pub order: Order,
    /// A fingerprint of the values that it was evaluated on. If the server's differ when the
    /// action's turn comes, as after a system's write, the server evaluates it again.
    pub inputs: u64,
    /// The result.
    pub result: Evaluation,
}
