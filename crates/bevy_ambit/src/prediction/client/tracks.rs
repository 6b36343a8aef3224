//! Each entity's recent states, as the snapshots have given them.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use ambit_core::{
    NetId,
    tick::{
        is_jump,
        snapshot::{Entry, MAX_ENTRIES, Mode, Snapshot, State},
    },
};
use bevy::prelude::*;

use crate::{
    prediction::{placement, types::PLACEMENT},
    shared::registry::kinds::PARENT,
};

/// More than the longest delay holds.
const MAX_SAMPLES: usize = 96;
/// How many ticks a despawned entity's track waits for a replica whose arrival was lost.
const LONGEST_WAIT: u64 = 128;

pub(super) struct Sample {
    pub tick: u64,
    pub state: Arc<State>,
    pub placement: Option<Transform>,
    teleports: u8,
}

pub(super) struct Track {
    pub mode: Mode,
    /// Oldest first. There is at least one.
    pub samples: VecDeque<Sample>,
    pub despawned_at: Option<u64>,
    pub has_been_drawn: bool,
    /// Whether its despawn has been shown.
    pub is_over: bool,
    /// How many ticks later than the others it is shown, so that a short life which arrives late is still seen.
    pub lag: f64,
    /// The state that the replica has, unless it is between two.
    pub written: Option<Arc<State>>,
}

#[derive(Resource, Default)]
pub(super) struct Tracks(pub BTreeMap<NetId, Track>);

impl Sample {
    fn new(tick: u64, entry: &Entry) -> Self {
        let placement = entry.state.get(PLACEMENT).and_then(|bytes| placement::decode(bytes).ok());
        Self { tick, state: entry.state.clone(), placement, teleports: entry.teleports }
    }
}

impl Track {
    fn insert(&mut self, sample: Sample) {
        if let Err(place) = self.samples.binary_search_by_key(&sample.tick, |known| known.tick) {
            self.samples.insert(place, sample);
        }
        if self.samples.len() > MAX_SAMPLES {
            self.samples.pop_front();
        }
    }

    /// The distance for each tick from the sample before `to`. It is zero if either is missing.
    fn speed_into(&self, to: usize) -> f32 {
        let speed = || {
            let (from, to) = (self.samples.get(to.checked_sub(1)?)?, self.samples.get(to)?);
            Some(
                from.placement?.translation.distance(to.placement?.translation)
                    / (to.tick - from.tick) as f32,
            )
        };
        speed().unwrap_or(0.0)
    }

    /// Whether the entity came to the sample `to` by a jump. `next_speed` is its speed after that, if the samples
    /// do not have it.
    pub fn jumps_into(&self, to: usize, next_speed: Option<f32>) -> bool {
        let Some(from) = to.checked_sub(1) else { return false };
        let (before, after) = (&self.samples[from], &self.samples[to]);
        let has_neighbour = from > 0 || to + 1 < self.samples.len() || next_speed.is_some();
        let next_speed = next_speed.unwrap_or_else(|| self.speed_into(to + 1));
        before.teleports != after.teleports
            || before.state.get(PARENT) != after.state.get(PARENT)
            || (has_neighbour && is_jump(self.speed_into(from), self.speed_into(to), next_speed))
    }

    /// Drops the samples that no frame from `tick` on needs.
    pub fn forget_before(&mut self, tick: f64) {
        while self.samples.get(3).is_some_and(|sample| sample.tick as f64 <= tick) {
            self.samples.pop_front();
        }
    }
}

impl Tracks {
    /// Only the newest snapshot says which entities have tracks. One that it has overtaken fills gaps in them.
    pub fn add(&mut self, snapshot: &Snapshot, is_newest: bool) {
        if is_newest {
            let has_room = self.0.len() < 2 * MAX_ENTRIES;
            self.0.retain(|id, track| {
                let is_showing =
                    |tick| has_room && !track.is_over && snapshot.tick < tick + LONGEST_WAIT;
                snapshot.entry(*id).is_some() || track.despawned_at.is_some_and(is_showing)
            });
        }
        for entry in &snapshot.entries {
            let is_fresh = match entry.mode {
                Mode::Predicted => true,
                Mode::Interpolated { interval } => snapshot.tick.is_multiple_of(interval.into()),
            };
            let tick = entry.despawned_at.map_or(snapshot.tick, |tick| tick.saturating_sub(1));
            match self.0.get_mut(&entry.id) {
                Some(track) => {
                    if entry.despawned_at.is_none() && (is_fresh || track.mode != entry.mode) {
                        track.insert(Sample::new(tick, entry));
                    }
                    if is_newest {
                        track.mode = entry.mode;
                        track.despawned_at = entry.despawned_at;
                        track.is_over &= entry.despawned_at.is_some();
                    }
                }
                None if is_newest => {
                    let samples = VecDeque::from([Sample::new(tick, entry)]);
                    let (mode, despawned_at) = (entry.mode, entry.despawned_at);
                    self.0.insert(
                        entry.id,
                        Track {
                            mode,
                            samples,
                            despawned_at,
                            has_been_drawn: false,
                            is_over: false,
                            lag: 0.0,
                            written: None,
                        },
                    );
                }
                None => {}
            }
        }
    }

    /// The entities that are shown in the past, and whose despawns must wait.
    pub fn delayed(&self) -> impl Iterator<Item = NetId> {
        self.0
            .iter()
            .filter(|(_, track)| track.mode != Mode::Predicted && !track.is_over)
            .map(|(id, _)| *id)
    }

    pub fn longest_interval(&self) -> u8 {
        let interval = |track: &Track| match track.mode {
            Mode::Interpolated { interval } => interval,
            Mode::Predicted => 1,
        };
        self.0.values().map(interval).max().unwrap_or(1)
    }
}
