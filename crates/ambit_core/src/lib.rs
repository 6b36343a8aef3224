//! The protocol behind `bevy_ambit`, with no Bevy app, socket or clock: time is an argument.
//!
//! Games depend on `bevy_ambit`. Only the items that it re-exports are stable; the rest of this
//! crate changes with it.
//!
//! A server publishes values into [`masters::Masters`] and runs a round on each
//! [`viewer::Viewer`], which yields packets. A client feeds those to an [`inbox::Inbox`], which
//! yields changes, and keeps its unanswered actions in a [`queue::OptimisticQueue`].

pub mod budget;
pub mod clock;
pub mod codec;
pub mod congestion;
pub mod inbox;
pub mod limiter;
pub mod link;
pub mod masters;
pub mod motion;
pub mod ordering;
mod pace;
pub mod pose;
mod published;
pub mod queue;
pub mod rejection;
pub mod reliable;
pub mod schedule;
pub mod snapshot;
pub mod viewer;
pub mod wire;
pub mod zones;

use serde::{Deserialize, Serialize};

/// Names one entity in the whole world. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NetId(pub u64);

impl NetId {
    /// Stands in a reference for an entity that is gone, hidden or not replicated.
    pub const NONE: Self = Self(0);

    /// All the keys of this entity, for looking them up in a sorted map.
    pub fn keys(self) -> std::ops::RangeInclusive<Key> {
        (self, Kind(0))..=(self, Kind(u16::MAX))
    }
}

/// A place in the server's order: of two values, the one with the larger stamp is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp(pub u64);

/// A component type, by its place in the list that both sides agreed on when they connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Kind(pub u16);

impl Kind {
    /// Stands for the entity itself: an action spawns by writing it, and despawns by removing it.
    pub const EXISTS: Self = Self(6);
}

/// Names a viewer on one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ViewerId(pub u64);

/// One component of one entity.
pub type Key = (NetId, Kind);

/// An encoded value for a key, or its removal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// What is written.
    pub key: Key,
    /// `None` removes the component.
    pub value: Option<Vec<u8>>,
}

impl Write {
    /// Whether it spawns its entity.
    pub fn is_spawn(&self) -> bool {
        self.key.1 == Kind::EXISTS && self.value.is_some()
    }

    /// Whether it despawns its entity.
    pub fn is_despawn(&self) -> bool {
        self.key.1 == Kind::EXISTS && self.value.is_none()
    }

    /// Roughly what it takes in memory, which is more than on the wire.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.value.as_ref().map_or(0, Vec::len)
    }
}
