//! The speed that a mover is counted on not to pass.
//!
//! Every check that Ambit skips rests on this. It is verified in each round and never trusted, so
//! a wrong top speed, a teleport or a sudden start costs time and not correctness.

use glam::Vec3;

/// Room above the speed seen, since ticks and frames do not divide evenly into rounds.
const HEADROOM: f32 = 1.35;
/// What is left of an unused limit after a round. A short halt should not make the next step break it.
const DECAY: f32 = 0.99;
/// Keeps sums and products of limits finite.
const FASTEST: f32 = 1e12;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SpeedBound {
    /// Where it was in the last round.
    pub at: Vec3,
    /// In units a second.
    pub limit: f32,
    last_speed: f32,
    /// Whether the limit rose in the last round.
    has_just_risen: bool,
}

impl SpeedBound {
    pub fn new(at: Vec3, top_speed: f32) -> Self {
        Self { at, limit: top_speed, last_speed: 0.0, has_just_risen: false }
    }

    /// Raises the limit for a speed that it is known to have. Whatever rested on the old limit must be worked out again.
    pub fn allow(&mut self, speed: f32) {
        self.limit = self.limit.max(speed.min(FASTEST) * HEADROOM);
    }

    /// Takes its position `elapsed` seconds after the last. Returns whether it kept to its limit,
    /// which rises only if it did not.
    #[inline]
    pub fn observe(&mut self, at: Vec3, elapsed: f32, top_speed: f32) -> bool {
        let step = at.distance(std::mem::replace(&mut self.at, at));
        let speed = (step / elapsed.max(1e-6)).min(FASTEST);
        let last_speed = std::mem::replace(&mut self.last_speed, speed);
        let kept = step <= self.limit * elapsed;
        // Two jumps in a row pass for a speed, so one that is not kept up is forgotten at once.
        let decay = if std::mem::replace(&mut self.has_just_risen, !kept)
            && speed < last_speed / 16.0
            && last_speed < self.limit
        {
            0.0
        } else {
            DECAY
        };
        self.limit = if kept {
            self.limit.min((self.limit * decay).max(speed * HEADROOM).max(top_speed))
        } else {
            // One long step is a jump, and only two are a speed.
            self.limit.max(speed.min(last_speed) * HEADROOM)
        };
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_breaks_the_bound_twice_and_a_jump_once() {
        let (mut speed_bound, mut x) = (SpeedBound::new(Vec3::ZERO, 0.0), 0.0);
        let kept = [2.0, 2.0, 2.0, 500.0, 2.0, 0.0, 2.5].map(|step| {
            x += step;
            speed_bound.observe(Vec3::X * x, 0.1, 0.0)
        });
        assert_eq!(kept, [false, false, true, false, true, true, true]);
        assert!(speed_bound.limit <= 27.1);
    }

    #[test]
    fn two_jumps_in_a_row_leave_no_lasting_limit() {
        let mut speed_bound = SpeedBound::new(Vec3::ZERO, 0.0);
        for x in [9_000.0, 0.0, 2.0] {
            speed_bound.observe(Vec3::X * x, 0.1, 0.0);
        }
        assert!(speed_bound.limit <= 27.1, "{speed_bound:?}");
    }
}
