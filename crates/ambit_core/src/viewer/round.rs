//! The settings and time of one round.

use std::time::Duration;

use glam::Vec3;

use crate::{
    model::nanos,
    schedule::Scheduler,
    zones::{Bounds, Zones},
};

/// The settings and time of one round.
#[derive(Clone, Copy, Debug, Default)]
pub struct Round {
    /// World time.
    pub now: Duration,
    /// The time on the clock of the connections, which never jumps. Packets are timed by it.
    pub real_time: Duration,
    /// The time until the next round.
    pub interval: Duration,
    /// How long a component must stay unchanged to be sent although no bound asks for it.
    pub settle: Duration,
    /// The share of the outermost radius by which a replica must pass the edge to be removed.
    pub edge_margin: f32,
    /// For how many seconds ahead areas of influence are predicted.
    pub look_ahead: f32,
    /// The share by which the bounds of every zone but the innermost are loosened.
    pub loosening: f32,
    /// Orders the updates that do not all fit.
    pub scheduler: Scheduler,
}

impl Round {
    pub(super) fn stretch(&self) -> f32 {
        1.0 + self.edge_margin
    }

    /// How far an area of influence grows for this top speed.
    pub(super) fn lead(&self, top_speed: f32) -> f32 {
        top_speed * self.look_ahead
    }

    /// The bounds that hold in this round for the zone with this index.
    pub(super) fn bounds_of(&self, zone: u8, bounds: Bounds) -> Bounds {
        if zone == 0 || self.loosening <= 0.0 {
            return bounds;
        }
        let factor = 1.0 + self.loosening;
        // Every change goes within a round.
        let time = bounds.time.or((bounds == Bounds::EVERY_CHANGE).then_some(self.interval));
        let longer = |time: Duration| Duration::try_from_secs_f32(time.as_secs_f32() * factor);
        Bounds {
            time: time.map(|time| longer(time).unwrap_or(Duration::MAX)),
            sequence: bounds.sequence.map(|count| (count as f32 * factor) as u32),
            value: bounds.value.map(|value| value * factor),
        }
    }

    /// Half the sides of a box that holds all that a pivot can see, but for the masters' own influence.
    pub(super) fn half_extent(&self, zones: &Zones, top_speed: f32) -> Vec3 {
        zones.half_extent((zones.outer_radius() + self.lead(top_speed)) * self.stretch())
    }

    /// For how many seconds a master's top speed brings it nearer to what holds it.
    pub fn stretched_look_ahead(&self) -> f32 {
        self.look_ahead * self.stretch()
    }

    /// The settings that a wait worked out in an earlier round depends on.
    pub(super) fn cache_key(&self) -> [u32; 5] {
        let [interval, settle] = [self.interval, self.settle].map(|time| time.as_micros() as u32);
        [
            self.edge_margin.to_bits(),
            self.look_ahead.to_bits(),
            interval,
            settle,
            self.loosening.to_bits(),
        ]
    }
}

/// A round's times in the forms that judging a pair needs.
pub(super) struct RoundTimes {
    pub now: Duration,
    pub now_seconds: f64,
    pub now_nanos: u64,
    pub interval_nanos: u64,
    pub settle_nanos: u64,
}

impl RoundTimes {
    pub fn of(round: &Round) -> Self {
        Self {
            now: round.now,
            now_seconds: round.now.as_secs_f64(),
            now_nanos: nanos(round.now),
            interval_nanos: nanos(round.interval),
            settle_nanos: nanos(round.settle),
        }
    }
}
