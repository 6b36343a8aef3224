//! Tells a jump from continuous movement, so that a replica can jump too.
//!
//! The first step of a movement looks just like a jump. It is counted as one at once, since a round
//! may send it, and the count is taken back if a like step follows.

use std::time::Duration;

/// A step this many times faster than the movement before it is a jump.
const JUMP_SPEEDUP: f32 = 8.0;
/// Steps that come at most this far apart are one movement, as when a game applies input at 10 Hz.
const LONGEST_GAP: Duration = Duration::from_millis(150);

/// The number of jumps so far, in three bits. It is a count and not a flag, so that a jump is noticed
/// even if its own update is never seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Jumps(u8);

impl Jumps {
    /// No jump so far.
    pub const NONE: Self = Self(0);
    const MASK: u8 = 0b111;

    pub(crate) fn from_bits(bits: u8) -> Self {
        Self(bits & Self::MASK)
    }

    pub(crate) fn to_bits(self) -> u8 {
        self.0
    }

    /// The count after a step of this kind.
    pub fn after(self, step: StepKind) -> Self {
        match step {
            StepKind::Continuous => self,
            StepKind::Jump => Self::from_bits(self.0 + 1),
            StepKind::FollowsStart => Self::from_bits(self.0.wrapping_sub(1)),
        }
    }

    /// Whether a jump lies between `earlier` and this count. One fewer is a jump taken back.
    pub fn is_ahead_of(self, earlier: Self) -> bool {
        (1..Self::MASK).contains(&(self.0.wrapping_sub(earlier.0) & Self::MASK))
    }
}

/// How far a value has moved in one frame.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// The distance moved.
    pub distance: f32,
    /// A distance up to this is never a jump.
    pub tolerance: f32,
    /// When the frame began.
    pub from: Duration,
    /// When the frame ended.
    pub until: Duration,
    /// The time between two fixed ticks.
    pub tick_interval: Duration,
}

/// What a step turns out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepKind {
    /// Part of a movement, or none.
    Continuous,
    /// A jump, as far as can be told yet.
    Jump,
    /// It shows that the jump before it was the start of a movement.
    FollowsStart,
}

/// Remembers the last step of one value.
#[derive(Clone, Copy, Debug, Default)]
pub struct JumpDetector {
    last_speed: f32,
    last_time: Duration,
    last_was_jump: bool,
}

impl JumpDetector {
    /// Takes a frame's step. `known_speed` gives the speed at which the value was known to be moving, or zero.
    #[inline]
    pub fn observe(&mut self, step: Step, known_speed: impl FnOnce() -> f32) -> StepKind {
        let elapsed = step.until.saturating_sub(step.from);
        if step.distance == 0.0 {
            return StepKind::Continuous;
        }
        let speed = step.distance / elapsed.as_secs_f32().max(1e-6);
        let gap = step.from.saturating_sub(self.last_time);
        let is_recent = gap <= LONGEST_GAP.max(step.tick_interval);
        let last_speed = if is_recent { self.last_speed } else { 0.0 };
        let is_jump = step.distance > step.tolerance
            && speed > JUMP_SPEEDUP * last_speed
            && speed > JUMP_SPEEDUP * known_speed();
        let was_a_start = is_recent && self.last_was_jump && speed * JUMP_SPEEDUP >= last_speed;
        *self = Self { last_speed: speed, last_time: step.until, last_was_jump: is_jump };
        if is_jump {
            StepKind::Jump
        } else if was_a_start {
            StepKind::FollowsStart
        } else {
            StepKind::Continuous
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: Duration = Duration::from_millis(20);

    fn count(distances: impl IntoIterator<Item = f32>) -> u8 {
        let mut detector = JumpDetector::default();
        let mut jumps = Jumps::default();
        for (frame, distance) in (100..).zip(distances) {
            let step = Step {
                distance,
                tolerance: 0.01,
                from: FRAME * frame,
                until: FRAME * (frame + 1),
                tick_interval: FRAME,
            };
            jumps = jumps.after(detector.observe(step, || 0.0));
        }
        jumps.0
    }

    #[test]
    fn a_lone_step_is_a_jump_and_the_start_of_a_movement_is_not() {
        assert_eq!(count([0.0, 5.0, 0.0]), 1);
        assert_eq!(count([0.2, 0.2, 50.0, 0.2, 0.2]), 1);
        assert_eq!(count([0.1, 0.3, 0.5, 0.7]), 0);
        assert_eq!(count([1.0, 0.0, 0.0, 0.0, 0.0].repeat(4)), 0, "steps at 10 Hz");
    }

    #[test]
    fn a_count_that_wraps_is_ahead_and_one_taken_back_is_not() {
        assert!(Jumps(0).is_ahead_of(Jumps(7)));
        assert!(!Jumps(7).is_ahead_of(Jumps(0)));
        assert!(!Jumps(3).is_ahead_of(Jumps(3)));
    }
}
