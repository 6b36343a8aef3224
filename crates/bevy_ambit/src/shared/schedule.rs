//! The order of a frame.

use std::hash::Hash;

use bevy::{ecs::schedule::ScheduleLabel, prelude::*};

/// The steps of a frame, in the order in which they run.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AmbitSystems {
    /// `PreUpdate`: the clock advances, and a transport takes packets in.
    ReceivePackets,
    /// `PreUpdate`: a server admits clients and applies their actions; a
    /// client applies replicas and runs `reconcile_optimistic_queue`.
    Receive,
    /// `PreUpdate`: `dead_reckon` moves entities along their segments.
    DeadReckon,
    /// `FixedLast` and `PostUpdate`: `update_received` notes what changed on a server.
    DetectChanges,
    /// `PostUpdate`: `round_triggered` runs if a round is due, and messages go to renet.
    Send,
    /// `PostUpdate`: a transport sends packets.
    SendPackets,
    /// `PostUpdate`: from here until transforms have propagated, the position component holds the
    /// smoothed position. Move a following camera in between.
    Smooth,
}

/// Runs at the very end of a frame in which the app has been asked to exit, and so after every system that
/// may ask for that, or save its world then.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Exiting;

pub(crate) fn run_exiting(world: &mut World) {
    world.run_schedule(Exiting);
}
