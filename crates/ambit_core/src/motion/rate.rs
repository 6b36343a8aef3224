//! How fast game time passes.

use serde::{Deserialize, Serialize};

/// Game time for each unit of world time, in fixed point, so that every machine computes alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rate(pub(super) u32);

impl Rate {
    /// Game time keeps up with world time.
    pub const NORMAL: Self = Self(1 << 20);
    /// Game time stands still.
    pub const PAUSED: Self = Self(0);

    /// The nearest rate to `speed`, which is at most 4,096.
    pub fn new(speed: f64) -> Self {
        Self((speed * f64::from(Self::NORMAL.0)).round() as u32)
    }

    /// The rate as a factor.
    #[inline]
    pub fn speed(self) -> f64 {
        f64::from(self.0) / f64::from(Self::NORMAL.0)
    }
}

impl Default for Rate {
    fn default() -> Self {
        Self::NORMAL
    }
}
