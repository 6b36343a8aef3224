//! What a server keeps for each remote client's ticks.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use ambit_core::{
    NetId,
    tick::{
        input_buffer::{InputBuffer, InputProgress},
        stream::SnapshotSender,
    },
    wire::{actions::TimedAction, view::View},
    zones::{Timeline, Zone},
};
use bevy::prelude::*;

use super::{clock::ServerTick, sent_motions::SentMotions};
use crate::{
    connection::server::{
        connection::Connection, handlers::Request, hooks::SessionOpened, session::Session,
    },
    prediction::settings::{TickSettings, TickStats},
    replication::zones::ConsistencyZones,
};

/// What a client's interpolation delay and its frames may add to its round trip.
const DISPLAY_ALLOWANCE: Duration = Duration::from_millis(250);

/// By client. Each lasts as long as one connection.
#[derive(Resource, Default)]
pub(crate) struct Streams(pub(in crate::prediction) BTreeMap<Entity, Stream>);

pub(in crate::prediction) struct Stream {
    pub connection: Entity,
    pub sender: SnapshotSender,
    pub inputs: InputBuffer,
    /// The actions that wait for their ticks, each with the real time at which it came.
    pub actions: VecDeque<(Request<TimedAction>, Duration)>,
    /// What its latest input, press or action was made in sight of.
    pub view: Option<CheckedView>,
    /// The entities that snapshots may carry, the most important first. `None` until the client's first round.
    pub candidates: Option<Vec<Candidate>>,
    /// Whether one of them has been spawned since the last snapshot.
    pub has_new_candidate: bool,
    /// Its pivots that have a predicted or interpolated zone, as of the last round.
    pub viewpoints: Vec<Viewpoint>,
    pub sent_motions: SentMotions,
}

/// On a client that has been handed here, until its inputs come.
#[derive(Component)]
pub(crate) struct InheritedInputs {
    pub(super) progress: InputProgress,
    pub(super) ticks_waited: u32,
}

#[cfg(feature = "sharding")]
impl InheritedInputs {
    pub fn new(progress: InputProgress) -> Self {
        Self { progress, ticks_waited: 0 }
    }
}

/// An entity in a client's view that may be predicted or interpolated.
#[derive(Clone, Copy)]
pub(in crate::prediction) struct Candidate {
    pub id: NetId,
    /// What its zone says.
    pub timeline: Timeline,
    pub interval: u8,
    /// What decides which of its components the client may see.
    pub zone: u8,
    pub controls: bool,
}

impl Candidate {
    pub fn new(id: NetId, held_by: Zone, zone: u8, controls: bool) -> Self {
        Self {
            id,
            timeline: held_by.timeline,
            interval: held_by.snapshot_interval.max(1),
            zone,
            controls,
        }
    }
}

pub(in crate::prediction) struct Viewpoint {
    pub centre: Vec3,
    pub layer: u32,
    pub zones: ConsistencyZones,
}

/// The moment that a client is taken to have seen.
#[derive(Clone, Copy)]
pub(in crate::prediction) struct CheckedView {
    /// For interpolated entities.
    pub tick: f64,
    /// The world time, for dead reckoned ones.
    pub time: Duration,
}

impl Stream {
    /// Takes the client's word on what it saw, as far as its link and its buffered inputs explain that.
    pub fn claim_view(
        &mut self,
        claim: View,
        now: &ServerTick,
        settings: &TickSettings,
        stats: &mut TickStats,
    ) {
        let (ticks, time) = claim.age(now.tick, now.time);
        let tick_length = (now.time - now.start).max(Duration::from_nanos(1));
        let waited = tick_length * self.inputs.buffered();
        let most = settings.max_rewind.min(self.sender.round_trip() + waited + DISPLAY_ALLOWANCE);
        let most_ticks = most.div_duration_f64(tick_length);
        stats.clamped_rewinds += u64::from(ticks > most_ticks || time > most);
        self.view = Some(CheckedView {
            tick: (now.tick as f64 - ticks.min(most_ticks)).max(0.0),
            time: now.time.saturating_sub(time.min(most)),
        });
    }

    /// For a tick whose input has not come. The client's screen has moved on all the same.
    pub fn advance_view(&mut self, now: &ServerTick) {
        if let Some(view) = &mut self.view {
            view.tick += 1.0;
            view.time += now.time - now.start;
        }
    }
}

pub(super) fn open_stream(
    InMut(opened): InMut<SessionOpened>,
    connections: Query<&Connection>,
    inherited: Query<&InheritedInputs>,
    mut streams: ResMut<Streams>,
) {
    let Some(connection) = opened.connection else { return };
    let Ok(congestion) = connections.get(connection).map(Connection::congestion) else { return };
    let progress = inherited.get(opened.client).map(|inherited| inherited.progress);
    let stream = Stream {
        connection,
        sender: SnapshotSender::new(congestion),
        inputs: progress.map(InputBuffer::resuming).unwrap_or_default(),
        actions: VecDeque::new(),
        view: None,
        candidates: None,
        has_new_candidate: false,
        viewpoints: Vec::new(),
        sent_motions: SentMotions::default(),
    };
    streams.0.insert(opened.client, stream);
}

pub(super) fn close_streams(mut streams: ResMut<Streams>, sessions: Query<&Session>) {
    streams.0.retain(|client, stream| {
        sessions.get(*client).is_ok_and(|session| session.connection == Some(stream.connection))
    });
}
