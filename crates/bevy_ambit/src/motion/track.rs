//! What moves one entity, and the segments that describe its path.

use std::time::Duration;

use ambit_core::motion::{Inference, JumpDetector, Rate, Segment, Step, StepKind};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};

use crate::replication::server::changes::DetectionPass;

#[derive(Component)]
#[require(MayGlide)]
#[component(on_insert = note_new_track)]
pub(super) struct Track {
    /// The position as Ambit last saw or set it. Any other was set by the game.
    pub position: Vec3,
    pub driver: Driver,
    /// The position at the end of the last frame.
    frame_position: Vec3,
    jump_detector: JumpDetector,
}

/// False only if the entity's driver is not [`Driver::Segment`]. It spares dead reckoning from reading
/// every `Track`, which is a hundred times as large.
#[derive(Component, Default)]
pub(super) struct MayGlide(pub bool);

impl MayGlide {
    /// Call it whenever the driver becomes `Segment`.
    pub fn set(world: &mut DeferredWorld, entity: Entity) {
        if let Some(mut may_glide) = world.get_mut::<Self>(entity) {
            may_glide.0 = true;
        }
    }
}

fn note_new_track(mut world: DeferredWorld, context: HookContext) {
    MayGlide::set(&mut world, context.entity);
}

#[derive(Clone, Copy)]
pub(super) enum Driver {
    /// The first segment is being inserted, and must not round the game's own position.
    Starting,
    Resting,
    /// Its parent has changed, so its position is in another frame of reference.
    Reparented,
    /// The position follows an exact segment.
    Segment,
    /// Systems move it. There is no inference just after a change of rate.
    Systems {
        cadence: Cadence,
        inference: Option<Inference>,
    },
}

/// When systems move an entity, and so which of its positions are samples of its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cadence {
    /// In fixed ticks.
    Ticks,
    /// In each frame, after any ticks. What those leave is no sample: a game that eases between
    /// ticks alternates the true position with the drawn one, which trails it.
    Frames,
    /// The next pass that finds it moved will tell.
    Unknown,
}

/// What all the entities of one pass share.
pub(super) struct Sampling<'a> {
    pub pass: &'a DetectionPass,
    pub tolerance: f32,
    pub rate: Rate,
    pub are_ticks_stopped: bool,
    /// How many passes as long as this one a tick lasts.
    pub frames_per_tick: f32,
}

impl Track {
    pub fn new(position: Vec3, driver: Driver) -> Self {
        Self { position, driver, frame_position: position, jump_detector: default() }
    }

    /// Whether a newly inserted segment is the one made from the entity's own position.
    pub fn takes_first_segment(&mut self) -> bool {
        let first = matches!(self.driver, Driver::Starting);
        if first {
            self.driver = Driver::Resting;
        }
        first
    }

    pub fn is_gliding(&self) -> bool {
        matches!(self.driver, Driver::Segment)
    }

    /// Whether a segment moves the entity, and the game has not moved it since the last time.
    #[inline]
    pub fn follows_segment(&self, position: Vec3) -> bool {
        self.is_gliding() && position == self.position
    }

    /// Whether `position` differs from where the last pass or the last frame left the entity.
    #[inline]
    pub fn has_moved(&self, position: Vec3) -> bool {
        position != self.position || position != self.frame_position
    }

    #[inline]
    pub fn reckoned(&mut self, position: Vec3, goes_on: bool) {
        self.position = position;
        self.frame_position = position;
        self.driver = if goes_on { Driver::Segment } else { Driver::Resting };
    }

    /// What `segment` becomes when game time passes at `rate` from `time` on. Systems are taken to
    /// follow game time, and the next sample corrects the segment if they do not.
    pub fn retime(&mut self, segment: &Segment, rate: Rate, time: Duration) -> Segment {
        let retimed = segment.retimed(rate, time);
        let Driver::Systems { inference, .. } = &mut self.driver else { return retimed };
        *inference = None;
        if retimed.rate() != Rate::PAUSED {
            return retimed;
        }
        // What moves in ticks trails its segment by part of one.
        retimed.through(self.position, retimed.game_velocity_at(time), time)
    }

    /// Takes the position that a pass has found, and returns what `segment` becomes, if that may
    /// be anything else.
    #[inline]
    pub fn observe(
        &mut self,
        segment: &Segment,
        position: Vec3,
        sampling: &Sampling,
    ) -> Option<Segment> {
        let &Sampling { pass, tolerance, rate, .. } = sampling;
        // The usual cases: a tick has moved it as the last did, and the rest of the frame has left it there.
        if let Driver::Systems { cadence: Cadence::Ticks, inference: Some(inference) } =
            &mut self.driver
        {
            let moved = position != self.position;
            if pass.fixed && moved && segment.rate() != Rate::PAUSED {
                self.position = position;
                return inference.observe(segment, position, pass.until, tolerance, rate);
            }
            if !pass.fixed && !moved && !sampling.are_ticks_stopped {
                let step = self.end_frame(segment, true, sampling);
                return with_step(segment, step);
            }
        }
        self.observe_any(segment, position, sampling)
    }

    fn observe_any(
        &mut self,
        segment: &Segment,
        position: Vec3,
        sampling: &Sampling,
    ) -> Option<Segment> {
        let moved_in_ticks = matches!(self.driver, Driver::Systems { cadence: Cadence::Ticks, .. });
        let inferred = self.infer(segment, position, sampling);
        self.position = position;
        if sampling.pass.fixed {
            return inferred;
        }
        let step = self.end_frame(segment, moved_in_ticks, sampling);
        with_step(inferred.as_ref().unwrap_or(segment), step).or(inferred)
    }

    /// Judges the whole frame's step.
    #[inline]
    fn end_frame(
        &mut self,
        segment: &Segment,
        moved_in_ticks: bool,
        sampling: &Sampling,
    ) -> StepKind {
        let &Sampling { pass, tolerance, frames_per_tick, .. } = sampling;
        let step = Step {
            distance: self.position.distance(self.frame_position),
            tolerance,
            from: pass.from,
            until: pass.until,
            tick_interval: pass.tick_interval,
        };
        self.frame_position = self.position;
        self.jump_detector.observe(step, || {
            let speed = segment.velocity_at(pass.from).length();
            // A short frame holds a whole tick's step, or none.
            if moved_in_ticks { speed * frames_per_tick.max(1.0) } else { speed }
        })
    }

    /// Like [`observe`](Self::observe), for an entity that the passes leave out, and that is looked at now and then.
    pub fn sample(
        &mut self,
        segment: &Segment,
        position: Vec3,
        sampling: &Sampling,
    ) -> Option<Segment> {
        let &Sampling { pass, tolerance, rate, are_ticks_stopped, .. } = sampling;
        let moved = position != self.position;
        let (cadence, inference) = match self.driver {
            Driver::Systems { .. } if !moved && segment.rate() == Rate::PAUSED => return None,
            Driver::Systems { cadence, inference } => (cadence, inference),
            Driver::Resting if moved => (Cadence::Unknown, None),
            _ => return None,
        };
        let time = if cadence == Cadence::Ticks && !are_ticks_stopped {
            pass.last_tick
        } else {
            pass.until
        };
        let mut inference = inference
            .unwrap_or_else(|| Inference::new(position, segment.velocity_at(time).length(), time));
        let next = inference.observe(segment, position, time, tolerance, rate);
        self.position = position;
        self.frame_position = position;
        self.driver = if !moved && next.as_ref().unwrap_or(segment).velocity_at(time) == Vec3::ZERO
        {
            Driver::Resting
        } else {
            Driver::Systems { cadence, inference: Some(inference) }
        };
        next
    }

    /// Whether `position` lies between those of the last two ticks, as one that is only drawn does.
    #[inline]
    pub fn is_between_ticks(&self, position: Vec3, sampling: &Sampling) -> bool {
        let Driver::Systems { cadence: Cadence::Ticks, inference: Some(inference) } = &self.driver
        else {
            return false;
        };
        !sampling.pass.fixed
            && !sampling.are_ticks_stopped
            && inference.is_along_last_step(position, sampling.tolerance)
    }

    #[inline]
    fn infer(&mut self, segment: &Segment, position: Vec3, sampling: &Sampling) -> Option<Segment> {
        let &Sampling { pass, tolerance, rate, are_ticks_stopped, .. } = sampling;
        let moved = position != self.position;
        let inference = match self.driver {
            Driver::Systems { cadence, inference } => match (cadence, pass.fixed) {
                (Cadence::Frames, true) => return None,
                (Cadence::Ticks, false) if moved => None,
                // Standing still for a frame is no stop for what moves in ticks, nor the reverse.
                (Cadence::Ticks, false) if !are_ticks_stopped => return None,
                (Cadence::Unknown, true) if !moved => return None,
                _ => inference,
            },
            _ if moved => None,
            _ => return None,
        };
        let is_paused = segment.rate() == Rate::PAUSED;
        if is_paused && rate == Rate::PAUSED && !moved {
            return None;
        }
        let resting = is_paused.then(|| segment.through(position, Vec3::ZERO, pass.until));
        let segment = resting.as_ref().unwrap_or(segment);

        let mut inference = inference.unwrap_or_else(|| {
            let last = if pass.fixed { self.position } else { self.frame_position };
            Inference::new(last, segment.velocity_at(pass.from).length(), pass.from)
        });
        let next = inference.observe(segment, position, pass.until, tolerance, rate);
        let segment = next.as_ref().unwrap_or(segment);
        let cadence = match (pass.fixed, moved) {
            (true, _) => Cadence::Ticks,
            (false, true) => Cadence::Frames,
            (false, false) => Cadence::Unknown,
        };
        self.driver = if !moved && segment.velocity_at(pass.until) == Vec3::ZERO {
            Driver::Resting
        } else {
            Driver::Systems { cadence, inference: Some(inference) }
        };
        next.or(resting)
    }
}

/// What `segment` becomes, if the step changes its count of jumps.
#[inline]
fn with_step(segment: &Segment, step: StepKind) -> Option<Segment> {
    (step != StepKind::Continuous).then(|| segment.with_jumps(segment.jumps().after(step)))
}
