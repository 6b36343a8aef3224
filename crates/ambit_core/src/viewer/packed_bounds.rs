//! A pair's bounds and service, packed. A round's time goes mostly on fetching pairs from memory.

use std::{num::NonZeroU64, time::Duration};

use crate::{
    Version,
    model::nanos,
    zones::{Bounds, Service},
};

#[derive(Clone, Copy)]
pub(super) struct PackedBounds {
    time: u64,
    sequence: u32,
    value: f32,
    fuzziness: f32,
    latency_ms: u16,
    /// Which of the three bounds there are, a bit for each.
    present: u8,
    /// Whether any zone that holds it has no time bound, and so sends what has settled.
    pub settles: bool,
}

impl PackedBounds {
    pub fn new(Bounds { time, sequence, value }: Bounds, service: Service, settles: bool) -> Self {
        Self {
            time: time.map_or(0, nanos),
            sequence: sequence.unwrap_or(0),
            value: value.unwrap_or(0.0),
            fuzziness: service.fuzziness,
            latency_ms: service.latency.as_millis().min(60_000) as u16,
            present: u8::from(time.is_some())
                | u8::from(sequence.is_some()) << 1
                | u8::from(value.is_some()) << 2,
            settles,
        }
    }

    pub fn bounds(self) -> Bounds {
        Bounds {
            time: self.time().map(Duration::from_nanos),
            sequence: self.sequence(),
            value: self.value(),
        }
    }

    /// In nanoseconds.
    #[inline]
    pub fn time(&self) -> Option<u64> {
        (self.present & 1 != 0).then_some(self.time)
    }

    #[inline]
    pub fn sequence(&self) -> Option<u32> {
        (self.present & 2 != 0).then_some(self.sequence)
    }

    #[inline]
    pub fn value(&self) -> Option<f32> {
        (self.present & 4 != 0).then_some(self.value)
    }

    #[inline]
    pub fn sends_every_change(&self) -> bool {
        self.present == 0
    }

    pub fn fuzziness(self) -> f32 {
        self.fuzziness
    }

    /// In how many rounds an update should go.
    pub fn rounds_allowed(self, interval: Duration) -> u32 {
        // The extra millisecond makes up for rounding: three thirtieths of a second are 100 ms.
        let rounds = (f32::from(self.latency_ms) + 1.0) / (interval.as_secs_f32() * 1e3).max(1.0);
        (rounds as u32).max(1)
    }
}

/// An `Option<Version>` in half the space.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MaybeVersion(Option<NonZeroU64>);

impl MaybeVersion {
    pub const NONE: Self = Self(None);

    pub fn get(self) -> Option<Version> {
        self.0.map(|next| Version(next.get() - 1))
    }

    pub fn is_none(self) -> bool {
        self.0.is_none()
    }
}

impl From<Version> for MaybeVersion {
    fn from(version: Version) -> Self {
        Self(NonZeroU64::new(version.0 + 1))
    }
}
