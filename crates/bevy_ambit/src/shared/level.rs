//! How strictly a change is delivered.

use std::hash::Hash;

use bevy::prelude::*;

/// How an action's writes, or a component's changes, are delivered and isolated.
///
/// On the server every action is atomic and serialisable, whatever its level. There will never be
/// other levels than these five, so a game may match on them all.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
    Reflect,
)]
pub enum Level {
    /// Best effort, as for an emote. The action may be lost or shed, is not predicted, and has no
    /// outcome. A component's change is sent like any other, but is not sent again if it is lost.
    None,
    /// Onlookers get the writes within their zones' bounds, as for movement.
    #[default]
    Low,
    /// The client sends the action only if its own prediction succeeds. Onlookers get the writes at
    /// once, exactly and together, as for picking something up.
    Medium,
    /// As medium, and the server checks the [critical](crate::Footprint::critical) components
    /// against what the player saw, as for a price.
    High,
    /// The server locks the footprint and shows it to every [party](crate::Footprint::party), who
    /// must all [confirm](crate::ActionProposed), as for a trade. It is not predicted.
    Exact,
}

impl Level {
    /// All five, weakest first.
    pub const ALL: [Self; 5] = [Self::None, Self::Low, Self::Medium, Self::High, Self::Exact];
}
