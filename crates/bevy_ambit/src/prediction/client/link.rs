//! Takes snapshots from the server, sends it inputs, and keeps the two clocks in step with it.

use std::{sync::Arc, time::Duration};

use ambit_core::{
    motion::Rate,
    tick::{
        clocks::{InterpolationClock, PredictionClock},
        input_history::InputHistory,
        snapshot::{InputStatus, Snapshot},
        stream::SnapshotReceiver,
    },
    wire::{messages::WireMessage, view::View},
};
use bevy::prelude::*;

use super::tracks::Tracks;
use crate::{
    connection::client::{handlers::Handled, hooks::ServerChanged, session::ClientSession},
    motion::time_scale::TimeScale,
    prediction::{
        display::Display,
        input::{InputTypes, LocalInputs},
        settings::TickStats,
    },
    replication::client::departures::Departures,
    shared::{clock::WorldClock, role::DisconnectReason},
};

/// A client's ticks, for one session.
#[derive(Resource, Default)]
pub(super) struct TickLink {
    receiver: SnapshotReceiver,
    /// The latest snapshot. It outlasts a change of server, until the next has sent one.
    pub newest: Option<Arc<Snapshot>>,
    /// Whether the predictions have yet to be compared with it.
    pub is_unreconciled: bool,
    is_unacknowledged: bool,
    pub inputs: InputHistory,
    /// The server's tick less the number of its input.
    tick_offset: Option<i64>,
    prediction_clock: PredictionClock,
    interpolation_clock: InterpolationClock,
    /// The tick at which interpolated entities are shown.
    pub shown: f64,
    pub is_paused: bool,
}

impl TickLink {
    /// The tick at which the server takes an input, and its length.
    pub fn tick_of(&self, input: u64) -> (u64, Duration) {
        let Some(newest) = &self.newest else { return default() };
        (
            self.tick_offset.map_or(newest.tick, |offset| input.saturating_add_signed(offset)),
            newest.timestep,
        )
    }

    /// The latest snapshot, if it follows an input that this client has simulated.
    pub fn comparable(&self) -> Option<(Arc<Snapshot>, InputStatus)> {
        let snapshot = self.newest.as_ref()?;
        let status = snapshot.input.filter(|status| status.number < self.inputs.next_number())?;
        Some((snapshot.clone(), status))
    }
}

pub(super) fn receive_snapshot(
    InRef(message): InRef<[u8]>,
    mut link: ResMut<TickLink>,
    mut tracks: ResMut<Tracks>,
    mut departures: ResMut<Departures>,
    mut stats: ResMut<TickStats>,
) -> Handled {
    let Some(snapshot) = link.receiver.handle(message).map_err(DisconnectReason::malformed)? else {
        return Ok(());
    };
    let is_newest = link.receiver.newest().is_some_and(|newest| newest.tick == snapshot.tick);
    tracks.add(&snapshot, is_newest);
    if !is_newest {
        return Ok(());
    }
    if !link.is_paused {
        departures.delayed = tracks.delayed().collect();
    }
    if let Some(status) = snapshot.input {
        let offset = Some(snapshot.tick as i64 - status.number as i64);
        if std::mem::replace(&mut link.tick_offset, offset) != offset {
            debug!(
                tick = snapshot.tick,
                input = status.number,
                "the server has aligned the inputs with its ticks"
            );
            link.prediction_clock.forget_reports();
        }
        link.prediction_clock.handle_status(status);
        link.inputs.acknowledge(status);
        stats.buffered_inputs = status.buffered.into();
    }
    link.newest = Some(snapshot);
    link.is_unreconciled = true;
    link.is_unacknowledged = true;
    Ok(())
}

pub(super) fn change_server(_: InMut<ServerChanged>, mut link: ResMut<TickLink>) {
    link.receiver = SnapshotReceiver::default();
    link.inputs.change_server();
}

/// Returns how many ticks are due, or `None` until the server has said how long one is.
pub(super) fn advance_clocks(
    link: ResMut<TickLink>,
    tracks: Res<Tracks>,
    (mut local, mut display, mut stats): (ResMut<LocalInputs>, ResMut<Display>, ResMut<TickStats>),
    (scale, time): (Res<TimeScale>, Res<Time<Real>>),
) -> Option<u32> {
    let link = link.into_inner();
    link.is_paused = scale.rate() == Rate::PAUSED;
    if link.is_paused {
        local.presses.clear();
    }
    let newest = link.newest.as_ref()?;
    let ticks = time.delta().div_duration_f64(newest.timestep) * scale.rate().speed();
    // An entity waits one interval for its next snapshot, and that one may be lost.
    let margin = 2.0 * f64::from(tracks.longest_interval());
    link.shown = link.interpolation_clock.advance(ticks, newest.tick, margin);
    stats.interpolation_delay = (newest.tick as f64 - link.shown) as f32;
    let due = link.prediction_clock.advance(ticks);
    display.overstep = link.prediction_clock.overstep();
    Some(due)
}

pub(super) fn send_inputs(
    mut link: ResMut<TickLink>,
    mut session: ResMut<ClientSession>,
    local: Res<LocalInputs>,
    types: Res<InputTypes>,
) {
    // In a game with no inputs, a packet is only an acknowledgement.
    if types.is_empty() && !link.is_unacknowledged {
        return;
    }
    let acknowledged = link.receiver.newest().map_or(0, |newest| newest.tick);
    if let Some(packet) = local.view.and_then(|view| link.inputs.packet(acknowledged, view)) {
        link.is_unacknowledged = false;
        session.direct_outbox().unreliable(&packet.encode());
    }
}

pub(super) fn note_view(
    link: Res<TickLink>,
    clock: Res<WorldClock>,
    mut local: ResMut<LocalInputs>,
) {
    local.view = link.newest.as_ref().map(|_| View::new(link.shown, clock.now()));
}
