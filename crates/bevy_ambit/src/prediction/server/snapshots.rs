//! Makes each client's snapshot of a tick, and sends it if one is due.

use ambit_core::{
    tick::snapshot::{Entry, MAX_ENTRIES, MAX_STATE_BYTES, Mode, Snapshot},
    wire::packet_buffer::PacketBuffer,
    zones::Timeline,
};
use bevy::prelude::*;

use super::{
    clock::ServerTick,
    sampling::{Sample, Samples, Selection},
    stream::{Candidate, Stream, Streams},
};
use crate::{
    connection::server::connection::Connection,
    prediction::{
        input::{InputTypes, TakesInput},
        spawning::PredictedBy,
        timeline::{TimelineOverride, all_zones},
        types::RESOURCES,
    },
    replication::components::{WrittenBy, controller_of},
    shared::{
        error::AmbitError,
        ids::{NetIds, Owned},
    },
};

/// The ticks between the snapshots of a client that has nothing to predict or interpolate. They keep its clocks running.
const IDLE_INTERVAL: u8 = 12;

pub(super) fn send_snapshots(
    mut params: ParamSet<(&World, (ResMut<Streams>, ResMut<Samples>, Query<&mut Connection>))>,
    mut commands: Commands,
) {
    let (mut streams, mut samples) = {
        let (mut streams, mut samples, _) = params.p1();
        (std::mem::take(&mut *streams), std::mem::take(&mut *samples))
    };
    let world = params.p0();
    let real_time = world.resource::<Time<Real>>().elapsed();
    let (mut messages, mut errors) = (PacketBuffer::default(), Vec::new());
    for (&client, stream) in
        streams.0.iter_mut().filter(|(_, stream)| stream.sender.is_ready(real_time))
    {
        let mut builder = Builder {
            world,
            client,
            now: world.resource(),
            samples: &mut samples,
            errors: &mut errors,
        };
        if let Some(snapshot) = builder.snapshot(stream) {
            stream
                .sender
                .send(snapshot, real_time, |message| messages.push(stream.connection, message));
        }
    }
    for error in errors {
        error.report_later(&mut commands);
    }
    let (mut streams_resource, mut samples_resource, mut connections) = params.p1();
    for (connection, message) in messages.iter() {
        if let Ok(mut connection) = connections.get_mut(connection) {
            connection.outbox.unreliable(message);
        }
    }
    *streams_resource = streams;
    *samples_resource = samples;
}

struct Builder<'a> {
    world: &'a World,
    client: Entity,
    now: &'a ServerTick,
    samples: &'a mut Samples,
    errors: &'a mut Vec<AmbitError>,
}

impl Builder<'_> {
    fn snapshot(&mut self, stream: &mut Stream) -> Option<Snapshot> {
        let candidates = stream.candidates.as_ref()?;
        if !self.is_due(stream, candidates) {
            return None;
        }
        stream.has_new_candidate = false;
        let last = stream.sender.last();
        let mut entries = Vec::new();
        for candidate in candidates {
            entries.extend(self.entry(candidate, last.and_then(|last| last.entry(candidate.id))));
        }
        if entries.iter().any(|entry| entry.mode == Mode::Predicted) {
            entries.splice(0..0, self.fresh_entry(RESOURCES, Mode::Predicted, 0, false));
        }
        // A despawn is repeated until the client has a snapshot that tells of it.
        let ids = self.world.resource::<NetIds>();
        let is_gone = |old: &&Entry| old.id != RESOURCES && ids.find(old.id).is_none();
        for old in last.into_iter().flat_map(|last| &last.entries).filter(is_gone) {
            let despawned_at = old.despawned_at.or(Some(self.now.tick));
            if despawned_at > stream.sender.acknowledged() {
                entries.push(Entry { despawned_at, ..old.clone() });
            }
        }

        let mut room = MAX_STATE_BYTES;
        entries.retain(|entry| {
            room.checked_sub(entry.state.size()).inspect(|left| room = *left).is_some()
        });
        entries.truncate(MAX_ENTRIES);
        entries.sort_by_key(|entry| entry.id);
        entries.dedup_by_key(|entry| entry.id);
        let input = stream.inputs.take_status();
        Some(Snapshot { tick: self.now.tick, timestep: self.now.timestep, input, entries })
    }

    /// One is due at every multiple of any interval in use, and at once for a spawn.
    fn is_due(&self, stream: &Stream, candidates: &[Candidate]) -> bool {
        let zones = stream.viewpoints.iter().flat_map(|viewpoint| all_zones(&viewpoint.zones));
        let zones = zones.filter(|zone| zone.timeline != Timeline::DeadReckoned);
        let last = stream.sender.last();
        let sent =
            last.into_iter().flat_map(|last| &last.entries).filter_map(|entry| match entry.mode {
                Mode::Interpolated { interval } => Some(interval),
                Mode::Predicted => None,
            });
        let predicted = candidates.iter().filter(|candidate| {
            last.and_then(|last| last.entry(candidate.id))
                .is_some_and(|entry| entry.mode == Mode::Predicted)
        });
        let mut intervals = (zones.map(|zone| zone.snapshot_interval.max(1)).chain(sent))
            .chain(predicted.map(|candidate| candidate.interval))
            .chain([IDLE_INTERVAL]);
        stream.has_new_candidate
            || intervals.any(|interval| self.now.tick.is_multiple_of(interval.into()))
    }

    /// `None` for an entity that the client should dead reckon.
    fn entry(&mut self, candidate: &Candidate, last: Option<&Entry>) -> Option<Entry> {
        let sample = self.samples.0.get(&candidate.id)?;
        let mode = match self.timeline(candidate, sample) {
            Timeline::Predicted => Mode::Predicted,
            Timeline::Interpolated => Mode::Interpolated { interval: candidate.interval },
            _ => return None,
        };
        let is_due =
            mode == Mode::Predicted || self.now.tick.is_multiple_of(candidate.interval.into());
        match last.filter(|last| !is_due && last.mode == mode && last.despawned_at.is_none()) {
            Some(last) => Some(last.clone()),
            None => {
                let controls = candidate.controls
                    && controller_of(self.world, sample.entity) == Some(self.client);
                self.fresh_entry(candidate.id, mode, candidate.zone, controls)
            }
        }
    }

    fn fresh_entry(
        &mut self,
        id: ambit_core::NetId,
        mode: Mode,
        zone: u8,
        controls: bool,
    ) -> Option<Entry> {
        let sample = self.samples.0.get_mut(&id)?;
        sample.refresh(self.world, id, self.now, self.errors);
        let timeline =
            if mode == Mode::Predicted { Timeline::Predicted } else { Timeline::Interpolated };
        let state = sample.state(self.world, Selection { timeline, zone, controls });
        (id == RESOURCES || !state.is_empty()).then_some(Entry {
            id,
            mode,
            teleports: sample.teleports,
            despawned_at: None,
            state,
        })
    }

    fn timeline(&self, candidate: &Candidate, sample: &Sample) -> Timeline {
        let Ok(entity) = self.world.get_entity(sample.entity) else {
            return Timeline::DeadReckoned;
        };
        let is_own = controller_of(self.world, sample.entity) == Some(self.client);
        let is_granted =
            entity.get::<WrittenBy>().is_some_and(|writer| writer.client == self.client);
        let has_inputs = !self.world.resource::<InputTypes>().is_empty();
        let wanted = match entity.get::<TimelineOverride>() {
            _ if is_granted => Timeline::DeadReckoned,
            Some(chosen) => chosen.0,
            // The player's actions move it, with no delay.
            None if is_own && (!has_inputs || sample.is_moved_outside) => Timeline::DeadReckoned,
            None if is_own || entity.get::<PredictedBy>().is_some_and(|by| by.0 == self.client) => {
                Timeline::Predicted
            }
            // The client cannot know its inputs, and should hit what it sees.
            None if candidate.timeline == Timeline::Predicted
                && entity.contains::<TakesInput>() =>
            {
                Timeline::Interpolated
            }
            None => candidate.timeline,
        };
        let can_predict = entity.contains::<Owned>() && !sample.is_moved_outside;
        if wanted == Timeline::Predicted && !can_predict { Timeline::Interpolated } else { wanted }
    }
}
