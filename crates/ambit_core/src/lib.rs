//! The protocol behind `bevy_ambit`, with no Bevy app, socket or clock: time is an argument.
//!
//! Games depend on `bevy_ambit`. Only the items that it re-exports are stable; the rest of this
//! crate changes with it.
//!
//! A server publishes values into [`masters::Masters`] and runs a round on each
//! [`viewer::Viewer`], which yields packets. A client feeds those to an [`inbox::Inbox`], which
//! yields changes, and keeps its unanswered actions in a [`queue::OptimisticQueue`]. On both
//! sides, a connection's [`congestion::CongestionController`] says how much may be in flight.

pub mod budget;
pub mod cache;
pub mod clock;
pub mod codec;
pub mod congestion;
pub mod delta;
pub mod inbox;
pub mod limiter;
pub mod link;
pub mod masters;
mod model;
pub mod motion;
pub mod ordering;

pub mod pose;

pub mod queue;
pub mod rejection;
pub mod reliable;
pub mod schedule;
pub mod snapshot;
mod speed_bound;
pub mod tick;
pub mod viewer;
pub mod wire;
pub mod zones;

pub use self::model::{Key, Kind, NetId, Version, ViewerId, Write};
