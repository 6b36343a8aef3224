//! A segment in a form that is small and quick to extrapolate.

use std::time::Duration;

use glam::Vec3;

use super::segment::Segment;

/// A segment's path in world time, to the precision of an `f32` position.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct CompactSegment {
    start_seconds: f64,
    origin: Vec3,
    velocity: Vec3,
    length_seconds: f32,
}

impl CompactSegment {
    /// Stands for no segment. Its position is not a number.
    pub const NONE: Self =
        Self { start_seconds: 0.0, origin: Vec3::NAN, velocity: Vec3::ZERO, length_seconds: 0.0 };

    pub fn new(segment: &Segment) -> Self {
        let start = segment.start();
        Self {
            start_seconds: start.as_secs_f64(),
            origin: segment.position_at(start),
            velocity: segment.velocity_at(start),
            length_seconds: segment.end().map_or(f32::MAX, |end| (end - start).as_secs_f32()),
        }
    }

    pub fn is_none(self) -> bool {
        { self.origin }.x.is_nan()
    }

    /// `seconds` is world time.
    #[inline]
    pub fn position_at(self, seconds: f64) -> Vec3 {
        let elapsed = ((seconds - self.start_seconds) as f32).max(0.0).min(self.length_seconds);
        self.origin + self.velocity * elapsed
    }

    /// A segment with the same path.
    pub fn expand(self) -> Option<Segment> {
        let start = Duration::try_from_secs_f64(self.start_seconds + 1e-4).ok()?;
        let length = Duration::try_from_secs_f32(self.length_seconds).unwrap_or(Duration::MAX);
        let resting = Segment::default().through(self.origin, Vec3::ZERO, start);
        (!self.is_none()).then(|| resting.glide(self.velocity, start, length))
    }
}
