//! The segments that a viewer holds under a value bound, side by side, so that a round can measure them all quickly.

use crate::{cache, motion::CompactSegment};

#[derive(Clone, Copy)]
struct HeldMotion {
    segment: CompactSegment,
    /// The square of the value bound, as of when its pair was last judged.
    limit_squared: f32,
}

/// By alias. It stays empty for a viewer with no value bound.
#[derive(Default)]
pub(super) struct HeldMotions(Vec<HeldMotion>);

impl HeldMotions {
    const UNKNOWN: HeldMotion = HeldMotion { segment: CompactSegment::NONE, limit_squared: 0.0 };

    pub fn get(&self, alias: u32) -> &CompactSegment {
        &self.0.get(alias as usize).unwrap_or(&Self::UNKNOWN).segment
    }

    #[inline]
    pub fn set(&mut self, alias: u32, segment: &CompactSegment) {
        if self.0.len() <= alias as usize && !segment.is_none() {
            self.0.resize(alias as usize + 1, Self::UNKNOWN);
        }
        if let Some(held) = self.0.get_mut(alias as usize) {
            held.segment = *segment;
        }
    }

    pub fn prefetch(&self) {
        cache::prefetch(&self.0[..]);
    }

    pub fn set_limit(&mut self, alias: u32, limit: f32) {
        if let Some(held) = self.0.get_mut(alias as usize) {
            held.limit_squared = limit * limit;
        }
    }

    /// How far a replica is from its master's segment. It is infinite if what the viewer holds is not known.
    #[inline]
    pub fn divergence(&self, alias: u32, master: &CompactSegment, seconds: f64) -> f32 {
        let distance = self.get(alias).position_at(seconds).distance(master.position_at(seconds));
        match distance.is_nan() {
            false => distance,
            true if master.is_none() => 0.0,
            true => f32::INFINITY,
        }
    }

    /// Whether a replica is known to be within its limit.
    #[inline]
    pub fn is_within_limit(&self, alias: u32, master: &CompactSegment, seconds: f64) -> bool {
        let held = self.0.get(alias as usize).unwrap_or(&Self::UNKNOWN);
        let apart = held.segment.position_at(seconds) - master.position_at(seconds);
        apart.length_squared() <= held.limit_squared
    }
}
