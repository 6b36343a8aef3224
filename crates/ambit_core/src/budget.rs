//! Bytes that may be sent, for one client or for the whole server.

use std::time::Duration;

use crate::schedule::{Job, Reserve, Scheduler};

/// What IP, UDP, netcode and Ambit's own header add to the records in a datagram, roughly.
pub const DATAGRAM_OVERHEAD: usize = 54;
/// A budget waits until it has this much, so that it is not spent mostly on headers.
const LEAST_WORTH_SENDING: usize = 3 * DATAGRAM_OVERHEAD;

/// Long enough that few clients gain or lose their service in any second.
const PRIORITY_CYCLE: Duration = Duration::from_secs(120);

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

/// What one viewer asks of a round.
#[derive(Clone, Copy, Default)]
struct Demand {
    has_jobs: bool,
    /// The size of those that have not expired.
    timely_bytes: usize,
}

impl Demand {
    /// Whether a datagram's headers are a large part of what it costs.
    fn is_quiet(self) -> bool {
        self.timely_bytes <= LEAST_WORTH_SENDING
    }
}

/// From 0 to 1. The viewers' are spread evenly, and each goes through them all in [`PRIORITY_CYCLE`].
fn priority(viewer: u32, now: Duration) -> f32 {
    const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;
    (f64::from(viewer) * GOLDEN_RATIO + now.div_duration_f64(PRIORITY_CYCLE)).fract() as f32
}

/// Keeps the first of `jobs`. A quiet viewer that gets a datagram gets all its timely jobs in it, and so saves the
/// headers of another.
fn keep_what_fits(jobs: &mut Vec<Job>, demands: &[Demand], mut room: usize) {
    let mut has_datagram = vec![false; demands.len()];
    jobs.retain(|job| {
        let (demand, has_datagram) = (demands[job.viewer()], &mut has_datagram[job.viewer()]);
        let goes_along = demand.is_quiet() && !job.is_expired;
        if room == 0 {
            return goes_along && *has_datagram;
        }
        let mut cost = if goes_along { 0 } else { job.bytes as usize };
        if !std::mem::replace(has_datagram, true) {
            cost += DATAGRAM_OVERHEAD + if demand.is_quiet() { demand.timely_bytes } else { 0 };
        }
        room = room.saturating_sub(cost);
        true
    });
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
        let room = self.bucket.room(Some(rate), now, interval);
        let viewers = jobs.iter().map(|job| job.viewer() + 1).max().unwrap_or(0);
        let mut demands = vec![Demand::default(); viewers];
        for job in jobs.iter() {
            let demand = &mut demands[job.viewer()];
            demand.has_jobs = true;
            demand.timely_bytes += if job.is_expired { 0 } else { job.bytes as usize };
        }
        let headers = demands.iter().filter(|demand| demand.has_jobs).count() * DATAGRAM_OVERHEAD;
        let records: usize = jobs.iter().map(|job| job.bytes as usize).sum();
        if records + headers > room {
            for job in jobs.iter_mut().filter(|job| demands[job.viewer()].is_quiet()) {
                job.profit =
                    scheduler.profit_for_quiet_client(job.profit, priority(job.viewer, now));
            }
            // The scheduler counts records alone, so it gets their share of the room.
            let share = records as f64 / (records + headers) as f64;
            // Threads have gathered them in no particular order.
            jobs.sort_unstable_by_key(|job| (job.precedence(), job.viewer, job.alias, job.rank));
            let for_records = (room as f64 * share) as usize;
            *jobs = scheduler.order(jobs, for_records, &mut self.reserve).collect();
            keep_what_fits(jobs, &demands, room);
        }
        // A viewer's own budget may cut its share shorter, so its own order is restored.
        jobs.sort_unstable_by_key(|job| (job.viewer, job.rank));
    }

    /// Counts what the round really sent.
    pub fn spend(&mut self, bytes: usize) {
        self.bucket.spend(bytes);
    }
}
