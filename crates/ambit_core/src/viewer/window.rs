//! How many bytes may be on their way to one viewer.
//!
//! The window follows what the link has delivered, and not its losses: a wireless link that drops
//! a third of its packets is not full, and must not be starved.

use std::{collections::VecDeque, time::Duration};

/// Always allowed. A first view of this size goes in one round.
const LEAST_BYTES: usize = 16 << 10;
/// Never more in one round, since a default socket buffer holds little more.
const MOST_BYTES_A_ROUND: usize = 150_000;
/// Twice what the link has been seen to carry, so that the window can grow.
const GAIN: f32 = 2.0;
/// Little more than it carries, for a while after packets have been seen to queue.
const QUEUEING_GAIN: f32 = 1.1;
const CAUTION: Duration = Duration::from_secs(5);
const PERIOD: Duration = Duration::from_millis(200);
/// The best of this many periods is believed, so a link that slows is noticed in as long.
const PERIODS: usize = 25;

#[derive(Default)]
pub(super) struct Window {
    pub in_flight: usize,
    /// Bytes delivered a second, newest period first.
    rates: VecDeque<f32>,
    /// The quickest round trips of the periods in which our own packets made no queue.
    round_trips: VecDeque<Duration>,
    cautious_until: Duration,
    period: Period,
}

#[derive(Default)]
struct Period {
    started: Duration,
    delivered: usize,
    quickest: Option<Duration>,
    /// Whether a window above the least was much in use.
    busy: bool,
}

fn remember<T>(past: &mut VecDeque<T>, newest: T) {
    past.truncate(PERIODS - 1);
    past.push_front(newest);
}

impl Window {
    pub fn handle_delivery(&mut self, bytes: usize, round_trip: Duration) {
        self.period.delivered += bytes;
        self.period.quickest =
            Some(self.period.quickest.map_or(round_trip, |other| other.min(round_trip)));
    }

    /// The bytes that a round may send now.
    pub fn room(&mut self, now: Duration, interval: Duration) -> usize {
        let elapsed = now.saturating_sub(self.period.started);
        if elapsed >= PERIOD {
            let ended =
                std::mem::replace(&mut self.period, Period { started: now, ..Period::default() });
            remember(&mut self.rates, ended.delivered as f32 / elapsed.as_secs_f32());
            let base = self.round_trips.iter().min();
            if ended
                .quickest
                .zip(base)
                .is_some_and(|(latest, base)| latest > base.saturating_add(interval))
            {
                self.cautious_until = now + CAUTION;
            }
            // Believing a round trip that the window has itself lengthened would grow the window,
            // and so the queue, until the link dropped half of everything.
            let is_news = |quickest: &Duration| {
                !ended.busy || self.round_trips.iter().all(|past| quickest < past)
            };
            if let Some(quickest) = ended.quickest.filter(is_news) {
                remember(&mut self.round_trips, quickest);
            }
        }
        let rate = self.rates.iter().copied().fold(0.0, f32::max);
        let quickest = self.round_trips.iter().copied().min().unwrap_or_default();
        let cycle = quickest.saturating_add(interval);
        let gain = if now < self.cautious_until { QUEUEING_GAIN } else { GAIN };
        let window = (gain * rate * cycle.as_secs_f32()) as usize;
        self.period.busy |= window > LEAST_BYTES && self.in_flight * 3 > window;
        window.max(LEAST_BYTES).saturating_sub(self.in_flight).min(MOST_BYTES_A_ROUND)
    }
}
