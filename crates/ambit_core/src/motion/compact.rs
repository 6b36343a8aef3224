//! A segment in a form that is small and quick to extrapolate.

use std::time::Duration;

use glam::{Vec3, Vec3A, Vec4};

use super::segment::Segment;

/// A segment's path in world time, to the precision of an `f32` position.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct CompactSegment {
    start_seconds: f64,
    /// The origin, the velocity and the length in seconds. Each vector can be loaded with one instruction.
    path: [f32; 7],
}

impl CompactSegment {
    /// Stands for no segment. Its position is not a number.
    pub const NONE: Self = Self { start_seconds: 0.0, path: [f32::NAN; 7] };

    pub fn new(segment: &Segment) -> Self {
        let start = segment.start();
        let (origin, velocity) = (segment.position_at(start), segment.velocity_at(start));
        let length = segment.end().map_or(f32::MAX, |end| (end - start).as_secs_f32());
        Self {
            start_seconds: start.as_secs_f64(),
            path: [origin.x, origin.y, origin.z, velocity.x, velocity.y, velocity.z, length],
        }
    }

    #[inline]
    pub fn is_none(&self) -> bool {
        self.path[0].is_nan()
    }

    #[inline]
    fn vector(&self, at: usize) -> Vec3A {
        Vec3A::from_vec4(Vec4::from_slice(&self.path[at..]))
    }

    #[inline]
    fn length_seconds(&self) -> f32 {
        self.path[6]
    }

    /// `seconds` is world time.
    #[inline]
    pub fn position_at(&self, seconds: f64) -> Vec3A {
        let elapsed = Vec3A::splat((seconds - self.start_seconds) as f32);
        self.vector(0)
            + self.vector(3) * elapsed.max(Vec3A::ZERO).min(Vec3A::splat(self.length_seconds()))
    }

    /// Zero once it has ended, and for [`NONE`](Self::NONE).
    pub fn speed_at(&self, seconds: f64) -> f32 {
        let is_moving = ((seconds - self.start_seconds) as f32) < self.length_seconds();
        if is_moving { self.vector(3).length() } else { 0.0 }
    }

    /// A segment with the same path.
    pub fn expand(self) -> Option<Segment> {
        let start = Duration::try_from_secs_f64(self.start_seconds + 1e-4).ok()?;
        let length = Duration::try_from_secs_f32(self.length_seconds()).unwrap_or(Duration::MAX);
        let resting = Segment::default().through(self.vector(0).into(), Vec3::ZERO, start);
        (!self.is_none()).then(|| resting.glide(self.vector(3).into(), start, length))
    }
}
