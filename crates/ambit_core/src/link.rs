//! A simulated bad network: delay, loss, duplication and reordering, from a seed.

use std::{collections::BTreeMap, time::Duration};

use bevy_reflect::{Reflect, std_traits::ReflectDefault};

/// A full link drops packets, as a router would.
const CAPACITY: usize = 1 << 16;

/// How much a link of limited bandwidth queues before it drops.
const BUFFER: Duration = Duration::from_millis(300);

/// The faults of a simulated link. The default is a perfect link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Reflect)]
#[reflect(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct LinkConditions {
    /// Added to the round trip, half in each direction.
    pub round_trip: Duration,
    /// Each packet is delayed by a random time up to this as well, which reorders packets.
    pub jitter: Duration,
    /// The share of packets lost in each direction, from 0 to 1.
    pub loss: f32,
    /// The share of packets that arrive twice, from 0 to 1.
    pub duplication: f32,
    /// Bytes a second in each direction. Packets queue for up to 300 ms, and are then dropped.
    pub bandwidth: Option<u32>,
}

impl LinkConditions {
    /// Sets [`round_trip`](Self::round_trip).
    #[must_use]
    pub const fn with_round_trip(self, round_trip: Duration) -> Self {
        Self { round_trip, ..self }
    }

    /// Sets [`jitter`](Self::jitter).
    #[must_use]
    pub const fn with_jitter(self, jitter: Duration) -> Self {
        Self { jitter, ..self }
    }

    /// Sets [`loss`](Self::loss).
    #[must_use]
    pub const fn with_loss(self, loss: f32) -> Self {
        Self { loss, ..self }
    }

    /// Sets [`duplication`](Self::duplication).
    #[must_use]
    pub const fn with_duplication(self, duplication: f32) -> Self {
        Self { duplication, ..self }
    }

    /// Sets [`bandwidth`](Self::bandwidth).
    #[must_use]
    pub const fn with_bandwidth(self, bytes_per_second: u32) -> Self {
        Self { bandwidth: Some(bytes_per_second), ..self }
    }
}

/// One direction of a simulated link.
pub struct FaultyLink<T> {
    /// By arrival time, then by the order of sending.
    travelling: BTreeMap<(Duration, u64), T>,
    sent: u64,
    busy_until: Duration,
    rng: fastrand::Rng,
}

impl<T: Clone> FaultyLink<T> {
    /// An empty link whose faults follow from `seed`.
    pub fn new(seed: u64) -> Self {
        Self {
            travelling: BTreeMap::new(),
            sent: 0,
            busy_until: Duration::ZERO,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Puts a packet of `size` bytes on the link. Returns false if it is lost.
    pub fn send(
        &mut self,
        packet: T,
        size: usize,
        conditions: &LinkConditions,
        mut now: Duration,
    ) -> bool {
        if let Some(rate) = conditions.bandwidth {
            if self.busy_until > now + BUFFER {
                return false;
            }
            self.busy_until =
                self.busy_until.max(now) + Duration::from_secs(size as u64) / rate.max(1);
            now = self.busy_until;
        }
        if self.rng.f32() < conditions.loss || self.travelling.len() >= CAPACITY {
            return false;
        }
        if self.rng.f32() < conditions.duplication {
            self.launch(packet.clone(), conditions, now);
        }
        self.launch(packet, conditions, now);
        true
    }

    /// How long a packet that was sent now would queue for a link with a limited bandwidth.
    pub fn queueing_delay(&self, now: Duration) -> Duration {
        self.busy_until.saturating_sub(now)
    }

    fn launch(&mut self, packet: T, conditions: &LinkConditions, now: Duration) {
        let delay = conditions.round_trip / 2 + conditions.jitter.mul_f32(self.rng.f32());
        self.sent += 1;
        self.travelling.insert((now + delay, self.sent), packet);
    }

    /// The next packet that has arrived by `now`.
    pub fn poll(&mut self, now: Duration) -> Option<T> {
        let first = self.travelling.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_delays_loses_duplicates_and_reorders_as_told() {
        let conditions = LinkConditions::default()
            .with_round_trip(Duration::from_millis(200))
            .with_jitter(Duration::from_millis(50))
            .with_loss(0.3)
            .with_duplication(0.1);
        let mut link = FaultyLink::new(1);
        let kept = (0..10_000).filter(|&n| link.send(n, 1, &conditions, Duration::ZERO)).count();
        assert!((6_800..7_200).contains(&kept));
        assert_eq!(link.poll(Duration::from_millis(99)), None);
        let arrived: Vec<_> =
            std::iter::from_fn(|| link.poll(Duration::from_millis(150))).collect();
        assert!((600..800).contains(&(arrived.len() - kept)));
        assert!(!arrived.is_sorted());
    }
}
