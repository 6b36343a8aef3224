//! Who runs an action's rules.

use std::hash::Hash;

use bevy::prelude::*;

/// Who runs an action's rules. In every case the result is that of running all actions one at a
/// time in the server's order, each on the entities that its [area](crate::Area) was resolved to.
///
/// Only [`Low`](crate::Level::Low) and [`Medium`](crate::Level::Medium) actions can leave the server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Reflect)]
#[non_exhaustive]
pub enum Evaluation {
    /// The server. Choose it for anything that a cheat could profit from.
    #[default]
    Server,
    /// The submitter, on the exact state and the conflicting actions that the server sends it. The
    /// server's cost no longer depends on the rules, but it trusts the result, apart from a sample.
    Client,
    /// As `Client`, and every other client evaluates it too, and so sees it a round trip sooner.
    /// The traffic grows with the square of the players, and nothing that it touches may be hidden
    /// from a client that can see its actor.
    Broadcast,
}
