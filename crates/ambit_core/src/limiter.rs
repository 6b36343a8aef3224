//! Limits how fast a peer may use something.

use std::time::Duration;

/// A peer may save up this many seconds of its rate, since a stalled link delivers in a burst.
const BURST_SECONDS: f64 = 4.0;

/// How a peer stands against its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Within it.
    Allowed,
    /// Over it.
    Over,
    /// Over it by a whole burst more: being refused has not slowed it down.
    Flooding,
}

/// A leaky bucket.
#[derive(Default)]
pub struct Limiter {
    level: f64,
    last: Duration,
}

impl Limiter {
    /// Counts `amount` against `rate` a second. What is refused counts too.
    pub fn spend(&mut self, amount: usize, rate: u32, now: Duration) -> Verdict {
        let leaked = now.saturating_sub(self.last).as_secs_f64() * f64::from(rate);
        self.level = (self.level - leaked).max(0.0) + amount as f64;
        self.last = now;
        match self.level / (f64::from(rate) * BURST_SECONDS) {
            ..=1.0 => Verdict::Allowed,
            ..=2.0 => Verdict::Over,
            _ => Verdict::Flooding,
        }
    }
}
