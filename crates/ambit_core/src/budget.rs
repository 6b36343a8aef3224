//! Bytes that may be sent, for one client or for the whole server.

use std::time::Duration;

use crate::schedule::{Job, Reserve, Scheduler};

/// What IP, UDP, netcode and Ambit's own header add to the records in a datagram, roughly.
pub const DATAGRAM_OVERHEAD: usize = 54;
/// A budget waits until it has this much, so that it is not spent mostly on headers.
const LEAST_WORTH_SENDING: usize = 3 * DATAGRAM_OVERHEAD;

/// A token bucket. It may be overdrawn by the last thing sent, which later rounds pay off.
#[derive(Default)]
pub(crate) struct TokenBucket {
    saved: f64,
    /// `None` while there is no limit.
    filled_at: Option<Duration>,
    /// The time between the last two rounds.
    last_gap: Duration,
}

impl TokenBucket {
    /// The bytes that a round may send now, at `rate` a second.
    pub fn room(&mut self, rate: Option<u64>, now: Duration, interval: Duration) -> usize {
        let Some(rate) = rate.map(|rate| rate as f64) else {
            *self = Self::default();
            return usize::MAX;
        };
        let elapsed = self.filled_at.replace(now).map_or(interval, |last| now.saturating_sub(last));
        // A late round may make up for its lateness, but a quiet spell does not buy a burst.
        // Two long gaps in a row are the real interval: frames are longer than the setting.
        let usual = std::mem::replace(&mut self.last_gap, elapsed).min(elapsed).max(interval);
        let most = rate * usual.as_secs_f64() * 2.0 + LEAST_WORTH_SENDING as f64;
        self.saved = (self.saved + rate * elapsed.as_secs_f64()).min(most);
        if self.saved < LEAST_WORTH_SENDING as f64 { 0 } else { self.saved as usize }
    }

    pub fn spend(&mut self, bytes: usize) {
        if self.filled_at.is_some() {
            self.saved -= bytes as f64;
        }
    }
}

/// Shares a server's budget among its viewers.
#[derive(Default)]
pub struct ServerBudget {
    bucket: TokenBucket,
    reserve: Reserve,
}

impl ServerBudget {
    /// Keeps those of `jobs` that fit a round at `rate` bytes a second, sorted by viewer.
    pub fn grant(
        &mut self,
        jobs: &mut Vec<Job>,
        scheduler: Scheduler,
        rate: u64,
        now: Duration,
        interval: Duration,
    ) {
        let mut room = self.bucket.room(Some(rate), now, interval);
        let viewers = jobs.iter().map(|job| job.viewer as usize + 1).max().unwrap_or(0);
        let mut has_datagram = vec![false; viewers];
        for job in jobs.iter() {
            has_datagram[job.viewer as usize] = true;
        }
        let headers = has_datagram.iter().filter(|has| **has).count() * DATAGRAM_OVERHEAD;
        let records: usize = jobs.iter().map(|job| job.bytes as usize).sum();
        if records + headers > room {
            // The scheduler counts records alone, so it gets their share of the room.
            let share = records as f64 / (records + headers) as f64;
            scheduler.order(jobs, (room as f64 * share) as usize, &mut self.reserve);
            has_datagram.fill(false);
            jobs.retain(|job| {
                let opens = !std::mem::replace(&mut has_datagram[job.viewer as usize], true);
                let fits = room > 0;
                room = room
                    .saturating_sub(job.bytes as usize + usize::from(opens) * DATAGRAM_OVERHEAD);
                fits
            });
        }
        // A viewer's own budget may cut its share shorter, so its own order is restored.
        jobs.sort_unstable_by_key(|job| (job.viewer, job.rank));
    }

    /// Counts what the round really sent.
    pub fn spend(&mut self, bytes: usize) {
        self.bucket.spend(bytes);
    }
}
