//! Estimates a connection's round trip from samples.

use std::time::Duration;

/// For at least this long, the latest samples describe the link.
const SAMPLE_LIFE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Estimate {
    /// The smoothed round trip and its mean deviation, weighted as TCP weights them.
    smoothed: Duration,
    deviation: Duration,
    min: Duration,
    /// Rises at once with a queue, which `smoothed` takes many samples to follow.
    recent: Duration,
    recent_expires: Duration,
}

#[derive(Default)]
pub(crate) struct RoundTripEstimator(Option<Estimate>);

impl RoundTripEstimator {
    pub fn add(&mut self, sample: Duration, now: Duration) {
        let recent = self.recent(now).map_or(sample, |before| sample.max((before + sample) / 2));
        let (smoothed, deviation, min) = match self.0 {
            Some(old) => (old.smoothed, old.deviation, old.min),
            None => (sample, sample / 4, sample),
        };
        self.0 = Some(Estimate {
            smoothed: (smoothed * 7 + sample) / 8,
            deviation: (deviation * 3 + smoothed.abs_diff(sample)) / 4,
            min: min.min(sample),
            recent,
            recent_expires: now + SAMPLE_LIFE.max(recent),
        });
    }

    pub fn smoothed(&self) -> Option<Duration> {
        self.0.map(|estimate| estimate.smoothed)
    }

    /// The smoothed round trip, with a margin for how much it varies.
    pub fn upper_bound(&self) -> Option<Duration> {
        self.0.map(|Estimate { smoothed, deviation, .. }| smoothed + (deviation * 4).min(smoothed))
    }

    /// The round trip of the last few samples, unless they are old.
    pub fn recent(&self, now: Duration) -> Option<Duration> {
        self.0.filter(|estimate| now < estimate.recent_expires).map(|estimate| estimate.recent)
    }

    /// How long packets have lately waited, in a full link or for a busy peer.
    pub fn queueing_delay(&self, now: Duration) -> Duration {
        match (self.0, self.recent(now)) {
            (Some(estimate), Some(recent)) => recent.saturating_sub(estimate.min),
            _ => Duration::ZERO,
        }
    }
}
