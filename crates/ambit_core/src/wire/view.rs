//! What a client says that it had on its screen, for lag compensation.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The fractions of a tick in a [`View`].
const VIEW_STEPS: f64 = 32.0;

/// The moment that a client had on its screen. Both parts wrap around.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    tick: u16,
    millis: u16,
}

impl View {
    /// Interpolated entities were shown at `tick`, and dead reckoned ones at the world time `time`.
    pub fn new(tick: f64, time: Duration) -> Self {
        Self { tick: (tick * VIEW_STEPS).round() as i64 as u16, millis: time.as_millis() as u16 }
    }

    /// How many ticks before `tick` it was, and how long before `time`. A later moment gives zero.
    pub fn age(self, tick: u64, time: Duration) -> (f64, Duration) {
        let now = Self::new(tick as f64, time);
        let since = |now: u16, then: u16| (now.wrapping_sub(then) as i16).max(0) as u16;
        let ticks = f64::from(since(now.tick, self.tick)) / VIEW_STEPS;
        (ticks, Duration::from_millis(since(now.millis, self.millis).into()))
    }

    /// The view so many ticks earlier.
    pub(crate) fn earlier(self, ticks: u64) -> Self {
        Self { tick: self.tick.wrapping_sub((ticks as f64 * VIEW_STEPS) as u16), ..self }
    }
}
