//! The congestion window: how many bytes may be in flight on one connection.
//!
//! The window follows the rate that the link has delivered, and not its losses. A wireless link that
//! drops a third of its packets is not full, and must not be starved.

use std::time::Duration;

/// Allowed on any link that has not been found congested. A first view of this size goes in one round.
const USUAL_FLOOR: usize = 16 << 10;
/// Allowed on any link at all.
const LOWEST_FLOOR: usize = 500;
/// With less than this in flight, a delay is not of our making.
const TOO_LITTLE_TO_CONGEST: usize = 2 << 10;
/// The window is twice what the link has been seen to carry, so that it can grow.
const GAIN: f32 = 2.0;
/// For [`DRAIN_TIME`] after packets have queued, the window is little more than the link carries.
const DRAIN_GAIN: f32 = 1.1;
const DRAIN_TIME: Duration = Duration::from_secs(5);
const MAX_GAIN_REDUCTION: f32 = 0.5;
/// After this long with no queue the link counts as uncongested, however little has been sent.
const RECOVERY_TIME: Duration = Duration::from_secs(10);
/// Stands in for the round interval on a connection that has no rounds, such as a client's.
const DEFAULT_INTERVAL: Duration = Duration::from_millis(100);
/// The delivery rate is measured over this long.
const PERIOD: Duration = Duration::from_millis(200);
/// The best of this many periods, or up to twice as many, is believed, so a link that slows is
/// noticed in as long.
const PERIODS: u8 = 16;

/// The largest of the recent values.
#[derive(Clone, Copy, Default)]
struct WindowedMax {
    newer: Option<f32>,
    older: Option<f32>,
    count: u8,
}

impl WindowedMax {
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

/// What has been measured in one [`PERIOD`].
#[derive(Default)]
struct Period {
    started: Duration,
    delivered: usize,
    lost: usize,
    /// In seconds.
    min_round_trip: Option<f32>,
    /// Whether a window of the link's own size was much in use.
    was_busy: bool,
}

pub(super) struct Window {
    size: usize,
    floor: usize,
    /// What is taken off the gain, while a congested link still overflows.
    gain_reduction: f32,
    /// Bytes delivered a second.
    max_rate: WindowedMax,
    mean_rate: f32,
    /// The round trip in seconds, negated, of the periods in which our own packets made no queue.
    negated_round_trip: WindowedMax,
    /// In seconds. A round sends a burst, so a delay shorter than this is not taken for a queue.
    round_interval: f32,
    last_queue: Option<Duration>,
    period: Period,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            size: USUAL_FLOOR,
            floor: USUAL_FLOOR,
            gain_reduction: 0.0,
            max_rate: WindowedMax::default(),
            mean_rate: 0.0,
            negated_round_trip: WindowedMax::default(),
            round_interval: DEFAULT_INTERVAL.as_secs_f32(),
            last_queue: None,
            period: Period::default(),
        }
    }
}

impl Window {
    /// In bytes, as of the last [`update`](Self::update).
    pub fn size(&self) -> usize {
        self.size
    }

    /// Whether packets have lately both queued and been lost.
    pub fn is_congested(&self) -> bool {
        self.floor < USUAL_FLOOR
    }

    pub fn congested_rate(&self) -> Option<u64> {
        self.is_congested().then_some(self.mean_rate as u64)
    }

    pub fn set_round_interval(&mut self, interval: Duration) {
        self.round_interval = interval.as_secs_f32();
    }

    pub fn handle_round_trip(&mut self, sample: Duration) {
        let sample = sample.as_secs_f32();
        let min = self.period.min_round_trip.get_or_insert(sample);
        *min = min.min(sample);
    }

    pub fn handle_delivery(&mut self, bytes: usize) {
        self.period.delivered += bytes;
    }

    pub fn handle_loss(&mut self, bytes: usize) {
        self.period.lost += bytes;
    }

    pub fn update(&mut self, in_flight: usize, now: Duration) {
        if now.saturating_sub(self.period.started) >= PERIOD {
            self.end_period(in_flight, now);
        }
        let is_draining = self.last_queue.is_some_and(|seen| now < seen + DRAIN_TIME);
        let gain = if is_draining { DRAIN_GAIN - self.gain_reduction } else { GAIN };
        let cycle = self.base_round_trip().unwrap_or(0.0) + self.round_interval;
        let measured = (gain * self.max_rate.get().unwrap_or(0.0) * cycle) as usize;
        self.period.was_busy |=
            measured > self.floor.max(2 * LOWEST_FLOOR) && in_flight * 3 > measured;
        self.size = measured.max(self.floor);
    }

    fn base_round_trip(&self) -> Option<f32> {
        self.negated_round_trip.get().map(|negated| -negated)
    }

    fn end_period(&mut self, in_flight: usize, now: Duration) {
        let next = Period { started: now, ..Period::default() };
        let ended = std::mem::replace(&mut self.period, next);
        let elapsed = now.saturating_sub(ended.started);
        if elapsed > PERIOD * u32::from(PERIODS) {
            self.max_rate = WindowedMax::default();
        }
        let rate = ended.delivered as f32 / elapsed.as_secs_f32();
        self.max_rate.add(rate);
        self.mean_rate += (rate - self.mean_rate) / 8.0;
        if self.last_queue.take_if(|seen| *seen + RECOVERY_TIME <= now).is_some() {
            self.floor = USUAL_FLOOR;
            self.gain_reduction = 0.0;
        }

        let Some(latest) = ended.min_round_trip else { return };
        let base = self.base_round_trip();
        if base.is_some_and(|base| latest > base + self.round_interval) {
            self.handle_queue(ended.lost, in_flight, now);
        } else {
            self.gain_reduction = (self.gain_reduction - 0.05).max(0.0);
            self.floor = (self.floor + self.floor / 8).min(USUAL_FLOOR);
        }
        // Believing a round trip that the window has itself lengthened would grow the window, and so
        // the queue, until the link dropped half of everything.
        if !ended.was_busy || base.is_none_or(|base| latest < base) {
            self.negated_round_trip.add(-latest);
        }
    }

    /// Reacts to a period in which every packet was delayed, and `lost` bytes were lost.
    fn handle_queue(&mut self, lost: usize, in_flight: usize, now: Duration) {
        self.last_queue = Some(now);
        let overflows = lost > 0 && in_flight + lost > TOO_LITTLE_TO_CONGEST;
        if overflows || self.is_congested() {
            self.floor = (self.floor / 2).max(LOWEST_FLOOR);
            if lost > 0 {
                self.gain_reduction = (self.gain_reduction + 0.1).min(MAX_GAIN_REDUCTION);
            }
        }
    }
}
