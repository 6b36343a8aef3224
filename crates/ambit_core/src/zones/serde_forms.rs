//! The serde forms of a zone.
//!
//! A game may have stored a [`Zone`] in a component of its own, in a format that has no field names. There a
//! zone keeps its first three fields, and one that needs more is refused.

use serde::{Deserialize, Deserializer, Serialize, Serializer, ser::Error};

use super::{Bounds, Rings, Service, Timeline, Zone, ZoneError};

#[derive(Serialize, Deserialize)]
#[serde(rename = "Zone")]
struct PlainZone {
    radius: f32,
    bounds: Bounds,
    service: Service,
}

#[derive(Serialize, Deserialize)]
pub(super) struct WholeZone {
    radius: f32,
    bounds: Bounds,
    service: Service,
    #[serde(default)]
    timeline: Timeline,
    #[serde(default = "default_interval")]
    snapshot_interval: u8,
}

fn default_interval() -> u8 {
    Zone::SNAPSHOT_INTERVAL
}

impl From<Zone> for WholeZone {
    fn from(Zone { radius, bounds, service, timeline, snapshot_interval }: Zone) -> Self {
        Self { radius, bounds, service, timeline, snapshot_interval }
    }
}

impl From<WholeZone> for Zone {
    fn from(WholeZone { radius, bounds, service, timeline, snapshot_interval }: WholeZone) -> Self {
        Self { radius, bounds, service, timeline, snapshot_interval }
    }
}

impl From<Rings> for Vec<WholeZone> {
    fn from(rings: Rings) -> Self {
        rings.0.into_iter().map(WholeZone::from).collect()
    }
}

impl TryFrom<Vec<WholeZone>> for Rings {
    type Error = ZoneError;

    fn try_from(zones: Vec<WholeZone>) -> Result<Self, ZoneError> {
        Vec::from_iter(zones.into_iter().map(Zone::from)).try_into()
    }
}

impl Serialize for Zone {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { radius, bounds, service, .. } = *self;
        if serializer.is_human_readable() {
            WholeZone::from(*self).serialize(serializer)
        } else if self.timeline == Timeline::DeadReckoned
            && self.snapshot_interval == default_interval()
        {
            PlainZone { radius, bounds, service }.serialize(serializer)
        } else {
            Err(S::Error::custom(
                "a lone `Zone` cannot carry its timeline; put it in a `ConsistencyZones`",
            ))
        }
    }
}

impl<'de> Deserialize<'de> for Zone {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return WholeZone::deserialize(deserializer).map(Self::from);
        }
        let PlainZone { radius, bounds, service } = PlainZone::deserialize(deserializer)?;
        Ok(Self { bounds, service, ..Self::within(radius) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[test]
    fn a_lone_zone_keeps_its_binary_form_and_a_list_carries_timelines() {
        let zone = Zone::within(5.0).value(1.0);
        let stored = codec::encode(&(zone.radius, zone.bounds, zone.service)).unwrap();
        assert_eq!(codec::decode(&stored), Ok(zone));
        assert_eq!(codec::encode(&zone), Ok(stored));
        assert!(codec::encode(&zone.predicted()).unwrap_err().0.contains("ConsistencyZones"));

        let rings = Rings::try_from(vec![zone.interpolated().snapshot_every(1)]).unwrap();
        assert_eq!(codec::decode(&codec::encode(&rings).unwrap()), Ok(rings));
    }
}
