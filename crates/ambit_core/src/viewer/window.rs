//! How many bytes may be on their way to one viewer.
//!
//! The window follows what the link has delivered, and not its losses: a wireless link that drops
//! a third of its packets is not full, and must not be starved.

use std::time::Duration;

/// Allowed on any link that has not been found congested. A first view of this size goes in one round.
const USUAL_FLOOR: usize = 16 << 10;
/// Allowed on any link at all.
const LOWEST_FLOOR: usize = 500;
/// With less than this on its way, a delay is not of our making.
const TOO_LITTLE_TO_CONGEST: usize = 2 << 10;
/// Never more in one round, since a default socket buffer holds little more.
const MOST_BYTES_A_ROUND: usize = 150_000;
/// Twice what the link has been seen to carry, so that the window can grow.
const GAIN: f32 = 2.0;
/// Little more than it carries, for a while after packets have been seen to queue.
const QUEUEING_GAIN: f32 = 1.1;
const MOST_RESTRAINT: f32 = 0.5;
const CAUTION: Duration = Duration::from_secs(5);
const PERIOD: Duration = Duration::from_millis(200);
/// The best of this many periods, or up to twice as many, is believed, so a link that slows is
/// noticed in as long.
const PERIODS: u8 = 16;

/// The largest of the recent values.
#[derive(Clone, Copy, Default)]
struct Best {
    newer: Option<f32>,
    older: Option<f32>,
    count: u8,
}

impl Best {
    fn add(&mut self, value: f32) {
        if self.count == PERIODS {
            *self = Self { older: self.newer, ..Self::default() };
        }
        self.newer = Some(self.newer.map_or(value, |best| best.max(value)));
        self.count += 1;
    }

    fn get(self) -> Option<f32> {
        self.newer.into_iter().chain(self.older).reduce(f32::max)
    }
}

pub(super) struct Window {
    pub in_flight: usize,
    floor: usize,
    /// What is taken off the gain, while a congested link still overflows.
    restraint: f32,
    /// Bytes delivered a second.
    rate: Best,
    mean_rate: f32,
    /// The round trip in seconds, negated, of the periods in which our own packets made no queue.
    quickness: Best,
    cautious_until: Duration,
    period: Period,
}

#[derive(Default)]
struct Period {
    started: Duration,
    delivered: usize,
    lost: usize,
    quickest: Option<Duration>,
    /// Whether a window of the link's own size was much in use.
    busy: bool,
}

impl Default for Window {
    fn default() -> Self {
        let (rate, quickness, cautious_until, period) = Default::default();
        Self {
            in_flight: 0,
            floor: USUAL_FLOOR,
            restraint: 0.0,
            mean_rate: 0.0,
            rate,
            quickness,
            cautious_until,
            period,
        }
    }
}

impl Window {
    pub fn handle_delivery(&mut self, bytes: usize, round_trip: Duration) {
        self.period.delivered += bytes;
        self.period.quickest =
            Some(self.period.quickest.map_or(round_trip, |other| other.min(round_trip)));
    }

    pub fn handle_loss(&mut self, bytes: usize) {
        self.in_flight -= bytes;
        self.period.lost += bytes;
    }

    pub fn congested_rate(&self) -> Option<u64> {
        (self.floor < USUAL_FLOOR).then_some(self.mean_rate as u64)
    }

    fn base_round_trip(&self) -> Option<f32> {
        self.quickness.get().map(|negated| -negated)
    }

    fn end_period(&mut self, now: Duration, interval: Duration) {
        let ended =
            std::mem::replace(&mut self.period, Period { started: now, ..Period::default() });
        let elapsed = now.saturating_sub(ended.started);
        if elapsed > PERIOD * u32::from(PERIODS) {
            self.rate = Best::default();
        }
        let rate = ended.delivered as f32 / elapsed.as_secs_f32();
        self.rate.add(rate);
        self.mean_rate += (rate - self.mean_rate) / 8.0;
        let Some(latest) = ended.quickest.map(|quickest| quickest.as_secs_f32()) else { return };
        let base = self.base_round_trip();
        if base.is_some_and(|base| latest > base + interval.as_secs_f32()) {
            self.cautious_until = now + CAUTION;
            let overflows = ended.lost > 0 && self.in_flight + ended.lost > TOO_LITTLE_TO_CONGEST;
            if overflows || self.floor < USUAL_FLOOR {
                self.floor = (self.floor / 2).max(LOWEST_FLOOR);
                self.restraint =
                    (self.restraint + if ended.lost > 0 { 0.1 } else { 0.0 }).min(MOST_RESTRAINT);
            }
        } else {
            self.restraint = (self.restraint - 0.05).max(0.0);
            self.floor = (self.floor + self.floor / 8).min(USUAL_FLOOR);
        }
        // Believing a round trip that the window has itself lengthened would grow the window, and so
        // the queue, until the link dropped half of everything.
        if !ended.busy || base.is_none_or(|base| latest < base) {
            self.quickness.add(-latest);
        }
    }

    /// The bytes that a round may send now.
    pub fn room(&mut self, now: Duration, interval: Duration) -> usize {
        if now.saturating_sub(self.period.started) >= PERIOD {
            self.end_period(now, interval);
        }
        let cycle = self.base_round_trip().unwrap_or(0.0) + interval.as_secs_f32();
        let gain = if now < self.cautious_until { QUEUEING_GAIN - self.restraint } else { GAIN };
        let window = (gain * self.rate.get().unwrap_or(0.0) * cycle) as usize;
        self.period.busy |=
            window > self.floor.max(2 * LOWEST_FLOOR) && self.in_flight * 3 > window;
        window.max(self.floor).saturating_sub(self.in_flight).min(MOST_BYTES_A_ROUND)
    }
}
