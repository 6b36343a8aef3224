//! A box of the world.

use bevy::prelude::*;
use serde::{Deserialize, Serialize};

/// A box whose sides lie along the axes, and may be infinitely far. It holds its lower sides and not its upper.
#[derive(Clone, Copy, Debug, PartialEq, Reflect, Serialize, Deserialize)]
#[reflect(Clone, Debug, PartialEq)]
pub struct Region {
    pub(crate) low: Vec3,
    pub(crate) high: Vec3,
}

impl Region {
    /// All of space.
    pub const EVERYWHERE: Self = Self { low: Vec3::NEG_INFINITY, high: Vec3::INFINITY };

    /// A rectangle of a 2D world, at any z.
    pub fn xy(rect: Rect) -> Self {
        Self::between(rect.min.extend(f32::NEG_INFINITY), rect.max.extend(f32::INFINITY))
    }

    /// A rectangle of a 3D world's ground, at any height.
    pub fn xz(rect: Rect) -> Self {
        let Self { low, high } = Self::xy(rect);
        Self { low: low.xzy(), high: high.xzy() }
    }

    /// The box between two opposite corners.
    pub fn between(a: Vec3, b: Vec3) -> Self {
        Self { low: a.min(b), high: a.max(b) }
    }

    /// Its lowest corner.
    pub fn min(self) -> Vec3 {
        self.low
    }

    /// Its highest corner.
    pub fn max(self) -> Vec3 {
        self.high
    }

    /// Whether it holds the point.
    pub fn contains(self, point: Vec3) -> bool {
        (point.cmpge(self.low) & point.cmplt(self.high)).all()
    }

    pub(crate) fn is_empty(self) -> bool {
        !self.low.cmplt(self.high).all()
    }

    pub(crate) fn grown(self, by: f32) -> Self {
        Self { low: self.low - by, high: self.high + by }
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    pub(crate) fn overlap(self, other: Self) -> Self {
        Self { low: self.low.max(other.low), high: self.high.min(other.high) }
    }

    /// The parts below and above a plane. Either may be empty.
    pub(crate) fn split(self, axis: usize, at: f32) -> [Self; 2] {
        let mut below = self;
        let mut above = self;
        below.high[axis] = self.high[axis].min(at);
        above.low[axis] = self.low[axis].max(at);
        [below, above]
    }

    /// Its size along each axis on which that is finite, and otherwise zero.
    pub(crate) fn finite_size(self) -> Vec3 {
        let size = (self.high - self.low).max(Vec3::ZERO);
        Vec3::select(size.is_finite_mask(), size, Vec3::ZERO)
    }

    /// The smallest box that touches all the points.
    pub(crate) fn around(points: impl Iterator<Item = Vec3>) -> Option<Self> {
        points.map(|point| Self::between(point, point)).reduce(Self::union)
    }

    pub(crate) fn longest_axis(self) -> usize {
        self.finite_size().max_position()
    }
}
