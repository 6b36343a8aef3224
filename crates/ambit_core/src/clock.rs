//! A client's estimate of the server's clock.

use std::{collections::VecDeque, time::Duration};

/// How many pings are remembered. The quickest of them waited least in queues, so it is believed.
const SAMPLES: usize = 8;
const EARLY_PING_INTERVAL: Duration = Duration::from_millis(100);
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// Small errors are worked off at this share of real time, which keeps the clock moving forwards.
const SLEW_RATE: f64 = 0.05;
/// A larger error, in seconds, would take too long to slew, so the clock jumps.
const JUMP_THRESHOLD: f64 = 0.5;

struct Sample {
    round_trip: Duration,
    /// Server time minus local time, in seconds.
    offset: f64,
}

/// Follows the server's clock from pings and their answers.
#[derive(Default)]
pub struct ClockSync {
    samples: VecDeque<Sample>,
    offset: Option<f64>,
    last_ping: Option<Duration>,
    last_read: Duration,
}

impl ClockSync {
    /// Whether to send a ping now.
    pub fn poll_ping(&mut self, local: Duration) -> bool {
        let settled = self.samples.len() == SAMPLES;
        let interval = if settled { PING_INTERVAL } else { EARLY_PING_INTERVAL };
        let due = self.last_ping.is_none_or(|last| local >= last + interval);
        if due {
            self.last_ping = Some(local);
        }
        due
    }

    /// Takes the answer to the ping that left at `sent`, which found the server's clock at `server`.
    pub fn handle_pong(&mut self, sent: Duration, server: Duration, local: Duration) {
        let Some(round_trip) = local.checked_sub(sent) else { return };
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        let offset = server.as_secs_f64() - (sent + round_trip / 2).as_secs_f64();
        self.samples.push_back(Sample { round_trip, offset });
    }

    /// The server's time, once a ping has been answered.
    pub fn read(&mut self, local: Duration) -> Option<Duration> {
        let target = self.samples.iter().min_by_key(|sample| sample.round_trip)?.offset;
        let step = local.saturating_sub(self.last_read).as_secs_f64() * SLEW_RATE;
        let offset = match self.offset {
            Some(offset) if (target - offset).abs() < JUMP_THRESHOLD => {
                offset + (target - offset).clamp(-step, step)
            }
            _ => target,
        };
        self.offset = Some(offset);
        self.last_read = local;
        Some(Duration::try_from_secs_f64(local.as_secs_f64() + offset).unwrap_or_default())
    }

    /// The round trip of the last ping answered.
    pub fn round_trip(&self) -> Option<Duration> {
        self.samples.back().map(|sample| sample.round_trip)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_better_ping_is_slewed_to_without_going_backwards() {
        let mut clock = ClockSync::default();
        // The server is 5 s ahead. The first ping queued for 200 ms on its way out.
        clock.handle_pong(Duration::ZERO, MS * 5_250, MS * 300);
        let mut last = clock.read(MS * 300).unwrap();
        assert!(last.abs_diff(MS * 5_400) < MS);
        clock.handle_pong(MS * 200, MS * 5_250, MS * 300);
        for local in (310..=3_000).step_by(10) {
            let now = clock.read(MS * local).unwrap();
            assert!(now > last);
            last = now;
        }
        assert!(last.abs_diff(MS * 8_000) < MS);
    }
}
