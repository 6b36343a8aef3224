//! Finds segments for an entity that a game's systems move.

use std::time::Duration;

use glam::Vec3;

use super::{rate::Rate, segment::Segment};
use crate::model::nanos;

/// A step this many times faster than the one before may be a jump and not a new speed. It is
/// believed only when the next step agrees, so that a jump does not fling the replica onwards.
const SUSPECT_SPEEDUP: f32 = 3.0;

#[derive(Clone, Copy, Debug)]
struct Sample {
    position: Vec3,
    nanos: u64,
}

impl Sample {
    #[inline]
    fn seconds_since(self, earlier: Self) -> f32 {
        self.nanos.saturating_sub(earlier.nanos) as i64 as f32 / 1e9
    }

    #[inline]
    fn velocity_since(self, earlier: Self) -> Option<Vec3> {
        (self.nanos > earlier.nanos)
            .then(|| (self.position - earlier.position) / self.seconds_since(earlier))
    }
}

/// What is remembered of an entity's path.
#[derive(Clone, Copy, Debug)]
pub struct Inference {
    last: Sample,
    /// The position before the last.
    previous: Vec3,
    last_speed: f32,
    /// Where the current straight run began. One step of an `f32` position gives a noisy velocity;
    /// the whole run gives a precise one.
    run: Sample,
}

impl Inference {
    /// Starts from a known position and speed.
    pub fn new(position: Vec3, speed: f32, time: Duration) -> Self {
        let sample = Sample { position, nanos: nanos(time) };
        Self { last: sample, previous: position, last_speed: speed, run: sample }
    }

    /// Whether `position` is between the last two positions, on a straight or a curved path.
    #[inline]
    pub fn is_along_last_step(&self, position: Vec3, tolerance: f32) -> bool {
        let middle = self.previous.midpoint(self.last.position);
        position.distance(middle) <= middle.distance(self.previous) + tolerance
    }

    /// Takes the true position at `time`. Returns a new segment if `current` misses it by more
    /// than `tolerance`, or goes on moving when the entity has stopped. Game time passes at `rate`.
    #[inline]
    pub fn observe(
        &mut self,
        current: &Segment,
        position: Vec3,
        time: Duration,
        tolerance: f32,
        rate: Rate,
    ) -> Option<Segment> {
        let sample = Sample { position, nanos: nanos(time) };
        let previous = std::mem::replace(&mut self.last, sample);
        self.previous = previous.position;
        let old_velocity = || current.velocity_at(time);
        let step = sample.velocity_since(previous).unwrap_or_else(old_velocity);
        let suspect = step.length() > SUSPECT_SPEEDUP * self.last_speed;
        self.last_speed = step.length();

        // Far from the origin, an `f32` cannot hold a position to the tolerance.
        let noise = position.abs().max_element() * f32::EPSILON * 2.0;
        let stopped = step == Vec3::ZERO && old_velocity() != Vec3::ZERO;
        if !stopped && current.position_at(time).distance(position) <= tolerance.max(noise) {
            return None;
        }

        let elapsed = sample.seconds_since(previous);
        let along_run = sample
            .velocity_since(self.run)
            .filter(|run| !stopped && run.distance(step) * elapsed <= noise);
        let velocity = match along_run {
            _ if suspect => {
                self.run = sample;
                old_velocity()
            }
            Some(velocity) => velocity,
            None => {
                self.run = previous;
                step
            }
        };
        Some(current.measured(position, velocity, time, rate)).filter(|next| next != current)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: Duration = Duration::from_micros(16_667);

    /// The segments made over `frames` frames, in each of which `step` gives the displacement.
    fn segments(start: Vec3, frames: u32, step: impl Fn(u32) -> Vec3) -> Vec<(u32, Segment)> {
        let mut segment = Segment::default().through(start, Vec3::ZERO, Duration::ZERO);
        let mut inference = Inference::new(start, 0.0, Duration::ZERO);
        let (mut position, mut made) = (start, Vec::new());
        for frame in 1..=frames {
            position += step(frame);
            if let Some(next) =
                inference.observe(&segment, position, FRAME * frame, 0.01, Rate::NORMAL)
            {
                segment = next;
                made.push((frame, next));
            }
            assert!(segment.position_at(FRAME * frame).distance(position) <= 0.01);
        }
        made
    }

    #[test]
    fn a_straight_walk_far_from_the_origin_needs_almost_no_segments() {
        let step = Vec3::new(17.3, -9.1, 0.0) * FRAME.as_secs_f32();
        let made = segments(Vec3::new(4_500.0, -2_500.0, 0.0), 1_800, |_| step);
        assert!(made.len() <= 4, "{made:?}");
    }

    #[test]
    fn a_jump_is_not_mistaken_for_speed() {
        let made = segments(Vec3::ZERO, 20, |frame| Vec3::X * if frame == 5 { 300.0 } else { 0.0 });
        assert_eq!(made.len(), 1);
        assert_eq!(made[0].1.velocity_at(FRAME * 5), Vec3::ZERO);
    }

    #[test]
    fn a_stop_is_noticed_at_once_however_slow_the_walk() {
        let made =
            segments(Vec3::ZERO, 200, |frame| Vec3::X * if frame < 100 { 0.001 } else { 0.0 });
        let (frame, last) = made.last().unwrap();
        assert_eq!((*frame, last.velocity_at(FRAME * 100)), (100, Vec3::ZERO));
    }
}
