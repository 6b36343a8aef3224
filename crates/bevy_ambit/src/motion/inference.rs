//! Gives a new segment to each awake entity that systems have moved off its last.

use ambit_core::motion::{Rate, in_range};
use bevy::{
    ecs::{
        change_detection::{ContiguousMut, ContiguousRef, MaybeLocation, Tick},
        system::{SystemChangeTick, SystemParam},
    },
    prelude::*,
};

use super::{
    segment::Motion,
    smoothing::Smoothing,
    time_scale::TimeScale,
    track::{Driver, Sampling, Track},
};
use crate::{
    replication::{
        position::Position,
        server::{changes::DetectionPass, sleep::Awake, workers},
    },
    shared::{role::Role, settings::AmbitSettings},
};

/// Rounding alone puts an origin up to 0.007 units out.
const LEAST_TOLERANCE: f32 = 0.01;

/// With fewer entities than this, waking another thread costs more than it saves.
const WORTH_SHARING: usize = 4_000;
/// How many entities a thread takes at a time.
const SHARE_SIZE: usize = 256;

#[derive(SystemParam)]
pub(super) struct SamplingSources<'w> {
    pass: Res<'w, DetectionPass>,
    settings: Res<'w, AmbitSettings>,
    time: Res<'w, Time<Virtual>>,
    scale: Res<'w, TimeScale>,
    role: Res<'w, Role>,
}

impl SamplingSources<'_> {
    pub fn sampling(&self) -> Sampling<'_> {
        let pass = &*self.pass;
        Sampling {
            pass,
            tolerance: self.settings.motion_tolerance.max(LEAST_TOLERANCE),
            // A client moves what it has been granted in its own time.
            rate: if self.role.is_serving() { self.scale.rate() } else { Rate::NORMAL },
            are_ticks_stopped: self.time.effective_speed() == 0.0,
            frames_per_tick: pass
                .tick_interval
                .div_duration_f32(pass.until.saturating_sub(pass.from)),
        }
    }
}

pub(super) fn infer_motion<P: Position>(
    mut movers: Query<(Ref<P>, &mut Motion, &mut Track, &mut Smoothing), Awake>,
    sources: SamplingSources,
    tick: SystemChangeTick,
) {
    let pass = Pass { sampling: sources.sampling(), this_run: tick.this_run() };
    // The parallel path sets change ticks, but cannot say who made the change, as Bevy's `track_location` wants.
    let tracks_location = MaybeLocation::caller().into_option().is_some();
    if movers.iter().len() >= WORTH_SHARING
        && !tracks_location
        && let Ok(tables) = movers.contiguous_iter_mut()
    {
        let mut tables = Vec::from_iter(tables.map(|(positions, motions, tracks, smoothings)| {
            (
                ContiguousRef::split(positions),
                ContiguousMut::bypass_change_detection_split(motions),
                ContiguousMut::bypass_change_detection_split(tracks).0,
                ContiguousMut::bypass_change_detection_split(smoothings).0,
            )
        }));
        let shares = tables.iter_mut().flat_map(|table| {
            let ((positions, position_ticks), (motions, motion_ticks), tracks, smoothings) = table;
            let positions =
                positions.chunks(SHARE_SIZE).zip(position_ticks.changed().chunks(SHARE_SIZE));
            let motions = motions
                .chunks_mut(SHARE_SIZE)
                .zip(motion_ticks.changed_mut().chunks_mut(SHARE_SIZE));
            let others = tracks.chunks_mut(SHARE_SIZE).zip(smoothings.chunks_mut(SHARE_SIZE));
            positions.zip(motions).zip(others).map(
                |(((positions, position_ticks), (motions, motion_ticks)), (tracks, smoothings))| {
                    Share { positions, position_ticks, motions, motion_ticks, tracks, smoothings }
                },
            )
        });
        return workers::for_each_large(shares, true, |mut share| share.infer(&pass));
    }
    movers.iter_mut().for_each(|(at, mut motion, mut track, mut smoothing)| {
        let track = track.bypass_change_detection();
        if let Some(next) = pass.infer(&*at, at.last_changed(), &motion, track) {
            *motion = next;
            smoothing.accept(next.0);
        }
    });
}

/// Some neighbouring rows of a table.
struct Share<'a, P> {
    positions: &'a [P],
    position_ticks: &'a [Tick],
    motions: &'a mut [Motion],
    motion_ticks: &'a mut [Tick],
    tracks: &'a mut [Track],
    smoothings: &'a mut [Smoothing],
}

impl<P: Position> Share<'_, P> {
    fn infer(&mut self, pass: &Pass) {
        for (nth, (at, track)) in self.positions.iter().zip(&mut *self.tracks).enumerate() {
            if let Some(next) = pass.infer(at, self.position_ticks[nth], &self.motions[nth], track)
            {
                self.motions[nth] = next;
                self.motion_ticks[nth] = pass.this_run;
                self.smoothings[nth].accept(next.0);
            }
        }
    }
}

struct Pass<'a> {
    sampling: Sampling<'a>,
    this_run: Tick,
}

impl Pass<'_> {
    /// The entity's new motion, if it differs from the last. `changed` is when its position last changed.
    #[inline(always)]
    fn infer(
        &self,
        at: &impl Position,
        changed: Tick,
        motion: &Motion,
        track: &mut Track,
    ) -> Option<Motion> {
        let Self { sampling, this_run } = self;
        let position = Some(at.position()).filter(|at| in_range(*at)).unwrap_or(track.position);
        let segment = match track.driver {
            Driver::Reparented => {
                *track = Track::new(position, Driver::Resting);
                motion.0.teleport(position, sampling.pass.until)
            }
            Driver::Systems { .. } => {
                // A game that eases after the last pass of a frame leaves that for the next frame to
                // find, unless a tick replaces it.
                let is_left_over = !changed.is_newer_than(sampling.pass.frame_began, *this_run);
                if is_left_over && track.is_between_ticks(position, sampling) {
                    track.position = position;
                    return None;
                }
                track.observe(&motion.0, position, sampling)?
            }
            _ if track.has_moved(position) => track.observe(&motion.0, position, sampling)?,
            _ => return None,
        };
        Some(Motion(segment)).filter(|next| next != motion)
    }
}
