//! Notices when what a WebSocket has sent is queueing on the way.
//!
//! A proxy takes bytes as fast as they are written, so the socket never looks full. But a ping waits behind them,
//! and every browser answers one by itself.

use std::time::{Duration, Instant};

/// A quiet connection is seldom pinged, since it cannot queue much.
const BYTES_BETWEEN_PINGS: usize = 4 << 10;
/// Writing stops while a ping is this much later than the quickest so far.
const MAX_QUEUEING: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Backlog {
    bytes_since_ping: usize,
    unanswered_since: Option<Instant>,
    round_trip: Option<Duration>,
}

impl Backlog {
    /// Counts bytes that are being written. Returns whether a ping should follow them.
    pub fn handle_write(&mut self, bytes: usize, now: Instant) -> bool {
        self.bytes_since_ping += bytes;
        let is_due =
            self.unanswered_since.is_none() && self.bytes_since_ping >= BYTES_BETWEEN_PINGS;
        if is_due {
            self.bytes_since_ping = 0;
            self.unanswered_since = Some(now);
        }
        is_due
    }

    pub fn handle_pong(&mut self, now: Instant) {
        if let Some(sent) = self.unanswered_since.take() {
            self.round_trip = Some(self.round_trip.unwrap_or(Duration::MAX).min(now - sent));
        }
    }

    /// Whether writing should wait for the pong.
    pub fn is_full(&self, now: Instant) -> bool {
        self.unanswered_since
            .is_some_and(|sent| now > sent + self.round_trip.unwrap_or_default() + MAX_QUEUEING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers 1,000 bytes in each step of 10 ms, for a minute, to a link with an endless buffer. Returns the bytes
    /// that were written, and the most that waited.
    fn run(link_bytes_per_step: usize, round_trip_steps: u32) -> (usize, usize) {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        let (mut written, mut delivered, mut longest) = (0, 0, 0);
        let (mut ping_behind, mut pong_at) = (None, None);
        for step in 0..6_000 {
            let now = start + Duration::from_millis(10) * step;
            delivered = written.min(delivered + link_bytes_per_step);
            if ping_behind.take_if(|bytes| *bytes <= delivered).is_some() {
                pong_at = Some(step + round_trip_steps);
            }
            if pong_at.take_if(|at| *at <= step).is_some() {
                backlog.handle_pong(now);
            }
            if !backlog.is_full(now) {
                written += 1_000;
                if backlog.handle_write(1_000, now) {
                    ping_behind = Some(written);
                }
            }
            longest = longest.max(written - delivered);
        }
        (written, longest)
    }

    #[test]
    fn a_narrow_link_is_kept_busy_with_a_short_queue() {
        let (written, longest) = run(500, 5);
        assert!(written > 2_900_000 && longest < 70_000, "{written}, {longest}");
    }

    #[test]
    fn a_distant_link_that_is_wide_enough_is_not_held_back() {
        assert!(run(2_000, 60).0 > 5_900_000);
    }
}
