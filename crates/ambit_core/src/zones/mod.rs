//! Consistency zones: how stale an entity may be at each distance from a pivot.

mod serde_forms;

use std::{collections::BTreeMap, time::Duration};

use bevy_reflect::{Reflect, ReflectDeserialize, ReflectSerialize, std_traits::ReflectDefault};
use glam::Vec3;
use serde::{Deserialize, Serialize};

use self::serde_forms::WholeZone;

/// The most zones one pivot can have.
pub const MAX_ZONES: usize = 32;

/// One ring around a pivot, and the bounds on how stale the entities in it may be.
///
/// An update is sent when any bound calls for it. A zone with no bounds gets every change.
#[derive(Clone, Copy, Debug, PartialEq, Reflect)]
#[reflect(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Zone {
    /// The distance from the pivot to the outer edge, in world units.
    pub radius: f32,
    /// How stale an entity in this zone may be.
    pub bounds: Bounds,
    /// What it can put up with when a budget is short.
    pub service: Service,
    /// When its entities are shown.
    pub timeline: Timeline,
    /// The ticks from one snapshot of a predicted or interpolated entity to the next.
    pub snapshot_interval: u8,
}

impl Zone {
    /// The default [`snapshot_interval`](Self::snapshot_interval). Any longer, and a sharp turn is visibly cut short.
    pub const SNAPSHOT_INTERVAL: u8 = 2;

    /// A zone that reaches `radius` units from the pivot, with no bounds yet.
    pub const fn within(radius: f32) -> Self {
        Self {
            radius,
            bounds: Bounds::EVERY_CHANGE,
            service: Service::AT_ONCE,
            timeline: Timeline::DeadReckoned,
            snapshot_interval: Self::SNAPSHOT_INTERVAL,
        }
    }

    /// A last zone that holds the rest of the world.
    pub const fn everywhere() -> Self {
        Self::within(f32::INFINITY)
    }

    /// A change waits at most `limit` to be sent.
    #[must_use]
    pub const fn time(mut self, limit: Duration) -> Self {
        self.bounds.time = Some(limit);
        self
    }

    /// A replica misses at most `limit` fixed ticks in which its master changed.
    #[must_use]
    pub const fn sequence(mut self, limit: u32) -> Self {
        self.bounds.sequence = Some(limit);
        self
    }

    /// A replica diverges by at most `limit`: world units for motion, and for another component
    /// the units of its divergence function.
    #[must_use]
    pub const fn value(mut self, limit: f32) -> Self {
        self.bounds.value = Some(limit);
        self
    }

    /// The client simulates the entities in this zone ahead of the server. See [`Timeline::Predicted`].
    #[must_use]
    pub const fn predicted(mut self) -> Self {
        self.timeline = Timeline::Predicted;
        self
    }

    /// The client draws the entities in this zone between snapshots. See [`Timeline::Interpolated`].
    #[must_use]
    pub const fn interpolated(mut self) -> Self {
        self.timeline = Timeline::Interpolated;
        self
    }

    /// A predicted or interpolated entity is sent once in so many ticks. The default is two, and zero counts as one.
    #[must_use]
    pub const fn snapshot_every(mut self, ticks: u8) -> Self {
        self.snapshot_interval = ticks;
        self
    }

    /// When a budget is short, this zone can do without `share` of its due updates, from 0 to 1.
    /// With bytes to spare, it gets them all.
    #[must_use]
    pub const fn fuzziness(mut self, share: f32) -> Self {
        self.service.fuzziness = share;
        self
    }

    /// When a budget is short, an update that has fallen due should still be sent within `limit`.
    /// That counts in whole rounds, from the start of the round in which it fell due. The default,
    /// and the least, is that one round, and the most is a minute.
    #[must_use]
    pub const fn latency(mut self, limit: Duration) -> Self {
        self.service.latency = limit;
        self
    }
}

/// When a client shows an entity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, Reflect)]
#[reflect(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Timeline {
    /// In the present, extrapolated within its zone's bounds. It costs almost nothing, and suits the far crowd.
    #[default]
    DeadReckoned,
    /// Slightly in the past, between true snapshots, and so never where it has not been. It suits what the player aims at.
    Interpolated,
    /// Ahead of the server, by running the game's own systems, and rolled back when that was wrong. It suits what
    /// the player controls or touches.
    Predicted,
}

/// What a zone can put up with when a budget is short. The `Scheduler` goes by it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, Reflect)]
#[reflect(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Service {
    /// See [`Zone::fuzziness`].
    pub fuzziness: f32,
    /// See [`Zone::latency`].
    pub latency: Duration,
}

impl Service {
    /// Every update, in the round in which it falls due.
    pub const AT_ONCE: Self = Self { fuzziness: 0.0, latency: Duration::ZERO };

    pub(crate) fn tightest(self, other: Self) -> Self {
        Self {
            fuzziness: self.fuzziness.min(other.fuzziness),
            latency: self.latency.min(other.latency),
        }
    }
}

/// A zone's consistency vector. An omitted bound is no bound; with none, every change is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, Reflect)]
#[reflect(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bounds {
    /// See [`Zone::time`].
    pub time: Option<Duration>,
    /// See [`Zone::sequence`].
    pub sequence: Option<u32>,
    /// See [`Zone::value`].
    pub value: Option<f32>,
}

impl Bounds {
    /// No bounds, so every change is sent in the next round.
    pub const EVERY_CHANGE: Self = Self { time: None, sequence: None, value: None };

    /// The bounds of an entity that two zones hold at once.
    pub(crate) fn tightest(self, other: Self) -> Self {
        fn least<T: PartialOrd>(a: Option<T>, b: Option<T>) -> Option<T> {
            match (a, b) {
                (Some(a), Some(b)) => Some(if b < a { b } else { a }),
                (a, b) => a.or(b),
            }
        }
        if self == Self::EVERY_CHANGE || other == Self::EVERY_CHANGE {
            return Self::EVERY_CHANGE;
        }
        Self {
            time: least(self.time, other.time),
            sequence: least(self.sequence, other.sequence),
            value: least(self.value, other.value),
        }
    }
}

/// How far what a viewer was sent is behind the master, in the units of the three bounds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, Reflect)]
#[reflect(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Staleness {
    /// The age of the oldest change not sent.
    pub time: Duration,
    /// The fixed ticks with a change not sent.
    pub sequence: u32,
    /// The largest divergence of any component.
    pub value: f32,
}

/// The outline of a pivot's zones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Reflect)]
#[reflect(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ZoneShape {
    /// Circles or spheres.
    #[default]
    Round,
    /// Squares or cubes along the world's axes; the radius is half a side.
    Square,
}

/// The axes along which distance counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Reflect)]
#[reflect(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ZoneAxes {
    /// All three.
    #[default]
    Xyz,
    /// A 2D game, where z only orders the sprites.
    Xy,
    /// A 3D game on a ground plane, where height does not matter.
    Xz,
}

impl ZoneShape {
    pub(crate) fn distance(self, axes: ZoneAxes, offset: Vec3) -> f32 {
        let offset = Vec3::select(axes.counted(), offset, Vec3::ZERO);
        match self {
            Self::Round => offset.length(),
            Self::Square => offset.abs().max_element(),
        }
    }
}

impl ZoneAxes {
    pub(crate) fn half_extent(self, distance: f32) -> Vec3 {
        Vec3::select(self.counted(), Vec3::splat(distance), Vec3::INFINITY)
    }

    fn counted(self) -> glam::BVec3 {
        glam::BVec3::new(true, self != Self::Xz, self != Self::Xy)
    }
}

/// Why a list of zones was refused. Zones are numbered from 1, innermost first.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum ZoneError {
    #[error(
        "a pivot takes 1 to {MAX_ZONES} zones, not {count}; `Zone::within(r)` alone is a plain aura"
    )]
    #[non_exhaustive]
    Count { count: usize },
    #[error("zone {zone} has radius {radius}; give it a radius above zero")]
    #[non_exhaustive]
    Radius { zone: usize, radius: f32 },
    #[error(
        "zone {zone} has radius {radius}, which is not beyond the {inner} of the zone before it; \
         list zones from the innermost outwards"
    )]
    #[non_exhaustive]
    Order { zone: usize, radius: f32, inner: f32 },
    #[error(
        "zone {zone} has value bound {value}; give it a finite bound of zero or more, or omit it"
    )]
    #[non_exhaustive]
    Value { zone: usize, value: f32 },
    #[error("zone {zone} has fuzziness {fuzziness}; give it a share from 0 to 1")]
    #[non_exhaustive]
    Fuzziness { zone: usize, fuzziness: f32 },
}

/// Zones with growing radii. Reflection sees it only through serde, which checks that.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Reflect)]
#[reflect(opaque, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<WholeZone>", into = "Vec<WholeZone>")]
pub struct Rings(Vec<Zone>);

impl TryFrom<Vec<Zone>> for Rings {
    type Error = ZoneError;

    fn try_from(rings: Vec<Zone>) -> Result<Self, ZoneError> {
        if !(1..=MAX_ZONES).contains(&rings.len()) {
            return Err(ZoneError::Count { count: rings.len() });
        }
        let mut inner = 0.0;
        for (zone, &Zone { radius, bounds, service, .. }) in (1..).zip(&rings) {
            if radius.is_nan() || radius <= 0.0 {
                return Err(ZoneError::Radius { zone, radius });
            }
            if radius <= inner {
                return Err(ZoneError::Order { zone, radius, inner });
            }
            if let Some(value) = bounds.value.filter(|value| !value.is_finite() || *value < 0.0) {
                return Err(ZoneError::Value { zone, value });
            }
            if !(0.0..=1.0).contains(&service.fuzziness) {
                return Err(ZoneError::Fuzziness { zone, fuzziness: service.fuzziness });
            }
            inner = radius;
        }
        Ok(Self(rings))
    }
}

impl Rings {
    /// The zones, innermost first. There is at least one.
    pub fn zones(&self) -> &[Zone] {
        &self.0
    }

    pub(crate) fn outer_radius(&self) -> f32 {
        self.0[self.0.len() - 1].radius
    }

    /// The index of the zone that holds a point at `distance`.
    pub fn index_at(&self, distance: f32) -> Option<usize> {
        self.0.iter().position(|zone| distance <= zone.radius)
    }
}

/// All the zones of one pivot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Reflect)]
#[reflect(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Zones {
    /// For every class of entity that has no view of its own.
    pub rings: Rings,
    /// By class. `None` hides the class.
    pub views: BTreeMap<u16, Option<Rings>>,
    /// The outline of every ring.
    pub shape: ZoneShape,
    /// The axes along which distance counts.
    pub axes: ZoneAxes,
}

impl Zones {
    /// Round zones in three dimensions, the same for every class.
    pub fn new(rings: Rings) -> Self {
        Self {
            rings,
            views: BTreeMap::new(),
            shape: ZoneShape::default(),
            axes: ZoneAxes::default(),
        }
    }

    /// The zones for a class, unless it is hidden.
    #[inline]
    pub fn view(&self, class: u16) -> Option<&Rings> {
        if self.views.is_empty() {
            return Some(&self.rings);
        }
        self.views.get(&class).map_or(Some(&self.rings), Option::as_ref)
    }

    /// The largest radius for any class.
    pub(crate) fn outer_radius(&self) -> f32 {
        self.views
            .values()
            .flatten()
            .map(Rings::outer_radius)
            .fold(self.rings.outer_radius(), f32::max)
    }

    /// The distance, as these zones measure it, of a point at `offset` from the pivot.
    #[inline]
    pub fn distance(&self, offset: Vec3) -> f32 {
        self.shape.distance(self.axes, offset)
    }

    /// Half the sides of a box that holds every point within `distance`.
    pub(crate) fn half_extent(&self, distance: f32) -> Vec3 {
        self.axes.half_extent(distance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[test]
    fn bad_zones_are_refused_by_number() {
        let refusal = |rings: &[Zone]| Rings::try_from(rings.to_vec()).unwrap_err();
        assert_eq!(refusal(&[]), ZoneError::Count { count: 0 });
        assert_eq!(refusal(&[Zone::within(-1.0)]), ZoneError::Radius { zone: 1, radius: -1.0 });
        assert!(matches!(refusal(&[Zone::within(f32::NAN)]), ZoneError::Radius { zone: 1, .. }));
        assert_eq!(
            refusal(&[Zone::within(80.0), Zone::within(40.0)]),
            ZoneError::Order { zone: 2, radius: 40.0, inner: 80.0 }
        );
        assert!(matches!(refusal(&[Zone::everywhere(); 2]), ZoneError::Order { zone: 2, .. }));
        assert!(matches!(refusal(&[Zone::within(1.0).value(f32::NAN)]), ZoneError::Value { .. }));
        assert!(matches!(
            refusal(&[Zone::within(1.0).fuzziness(30.0)]),
            ZoneError::Fuzziness { .. }
        ));
    }

    #[test]
    fn decoding_checks_zones_too() {
        let mut zones = Zones::new(vec![Zone::within(1.0), Zone::within(2.0)].try_into().unwrap());
        assert_eq!(codec::decode::<Zones>(&codec::encode(&zones).unwrap()).unwrap(), zones);
        zones.rings.0.reverse();
        assert!(codec::decode::<Zones>(&codec::encode(&zones).unwrap()).is_err());
    }

    #[test]
    fn overlapping_zones_keep_the_least_of_each_bound() {
        let a = Zone::within(1.0).sequence(9).value(2.0).bounds;
        let b = Zone::within(1.0).sequence(3).time(Duration::from_secs(1)).bounds;
        let both = Zone::within(1.0).sequence(3).value(2.0).time(Duration::from_secs(1)).bounds;
        assert_eq!(a.tightest(b), both);
        assert_eq!(a.tightest(Bounds::EVERY_CHANGE), Bounds::EVERY_CHANGE);
    }
}
