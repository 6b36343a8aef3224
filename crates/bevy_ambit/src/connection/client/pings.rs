//! Pings beyond those that keep the clock, so that a quiet or lossy link is not taken for dead.

use std::time::Duration;

/// The clock pings once a second, so by now two pings or their answers have been lost.
const OVERDUE: Duration = Duration::from_millis(2_500);
const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct ExtraPings {
    last_pong: Option<Duration>,
    last_ping: Duration,
}

impl ExtraPings {
    pub fn handle_pong(&mut self, now: Duration) {
        self.last_pong = Some(now);
    }

    /// Whether to send one now. Only a pong shows that both directions work, so other traffic from
    /// the server does not put them off.
    pub fn poll_extra(&mut self, now: Duration, is_urgent: bool) -> bool {
        let is_overdue = self.last_pong.is_some_and(|pong| now >= pong + OVERDUE);
        let is_due = (is_urgent || is_overdue) && now >= self.last_ping + INTERVAL;
        if is_due {
            self.last_ping = now;
        }
        is_due
    }
}
