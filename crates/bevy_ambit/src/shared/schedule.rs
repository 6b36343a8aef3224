//! The order of a frame.

use std::hash::Hash;

use bevy::{
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    prelude::*,
};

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

/// Ambit's own systems for one of the [`AmbitSystems`], which one exclusive system runs.
///
/// Each is short and waits for the one before it. In the game's own schedules, Bevy would wake a thread for each,
/// which takes longer than running it, and would test a client's run conditions on a server too.
#[derive(ScheduleLabel, Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    ReceivePackets,
    ServerReceive,
    ClientReceive,
    ServerSend,
    ClientSend,
}

/// Adds a schedule whose systems run on the calling thread.
pub(crate) fn add_single_threaded(app: &mut App, label: impl ScheduleLabel) {
    let mut schedule = Schedule::new(label);
    schedule.set_executor(SingleThreadedExecutor::new());
    app.add_schedule(schedule);
}

/// Runs at the very end of a frame in which the app has been asked to exit, and so after every system that
/// may ask for that, or save its world then.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Exiting;

pub(crate) fn run_exiting(world: &mut World) {
    world.run_schedule(Exiting);
}
