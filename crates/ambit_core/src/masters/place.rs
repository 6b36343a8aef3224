//! Where a master is, and what else decides who sees it.

use glam::Vec3;

use crate::ViewerId;

/// A master's row in the table. Reused after the master is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(pub(crate) u32);

/// No hierarchy is this deep, so a longer chain of parents is a cycle.
pub(crate) const MAX_DEPTH: usize = 256;

/// Where a master is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    /// At a point, which must be [in range](crate::motion::in_range).
    At(Vec3),
    /// It has no position, so distance does not matter.
    Everywhere,
    /// It is seen when its parent is.
    ChildOf(Row),
}

/// What else decides who sees a master.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct InterestProfile {
    /// With `None`, one that has a position is in layer 0, and one that has none is in all.
    pub layer: Option<u32>,
    /// Picks a pivot's view.
    pub class: u16,
    /// How much nearer than it is it counts as being. Finite, and zero or more.
    pub aura: f32,
    /// The speed that the game says it keeps to, or zero. Finite too.
    pub top_speed: f32,
    /// Whether it has a controller of its own, and so keeps its secrets from its parent's.
    pub is_controlled: bool,
    /// If set, no other viewer sees it. Sorted.
    pub visible_to: Option<Vec<ViewerId>>,
}

/// Whose rounds look at a master with no position. Others never meet it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    All,
    Layer(u32),
    Viewer(ViewerId),
}

impl InterestProfile {
    pub(super) fn scopes(&self) -> Vec<Scope> {
        match (self.layer, &self.visible_to) {
            (Some(layer), _) => vec![Scope::Layer(layer)],
            (None, Some(viewers)) => viewers.iter().copied().map(Scope::Viewer).collect(),
            (None, None) => vec![Scope::All],
        }
    }
}
