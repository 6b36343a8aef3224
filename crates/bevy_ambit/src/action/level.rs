//! How strict an action is, and who runs its rules.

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

/// Who runs an action's rules. In every case the result is that of running all actions one at a
/// time in the server's order, each on the entities that its [area](crate::Area) was resolved to.
///
/// Only [`Low`](Level::Low) and [`Medium`](Level::Medium) actions can leave the server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
