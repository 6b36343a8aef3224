//! Pivots and their consistency zones.

use std::sync::Arc;

use ambit_core::zones::{Rings, Zone, ZoneAxes, ZoneError, ZoneShape, Zones};
use bevy::prelude::*;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::visibility::Class;

/// A point from which a [`Client`](crate::Client) sees. It needs [`ConsistencyZones`] and a
/// position.
///
/// A client may have several; an update is due when any zone that holds the entity says so. If the
/// pivot is [`Replicated`](crate::Replicated), its client's replica has this and the zones too.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Reflect)]
#[reflect(Component)]
#[relationship(relationship_target = Pivots)]
pub struct Pivot(Entity);

impl Pivot {
    /// A pivot for `client`.
    pub fn of(client: Entity) -> Self {
        Self(client)
    }

    /// The client that sees from here.
    pub fn client(&self) -> Entity {
        self.0
    }
}

/// On a [`Client`](crate::Client): the entities that are its [`Pivot`]s.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[relationship_target(relationship = Pivot)]
pub struct Pivots(smallvec::SmallVec<[Entity; 1]>);

/// Concentric [`Zone`]s around a [`Pivot`]. Nothing beyond the last is replicated.
///
/// Replace the component on the server at any time; the next round uses the new zones. Clones share
/// their memory.
#[derive(Component, Clone, Debug, PartialEq, Reflect)]
#[reflect(Component, opaque, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ConsistencyZones(pub(crate) Arc<Zones>);

impl Serialize for ConsistencyZones {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Zones::serialize(&self.0, serializer)
    }
}

impl<'de> Deserialize<'de> for ConsistencyZones {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Zones::deserialize(deserializer).map(|zones| Self(Arc::new(zones)))
    }
}

impl ConsistencyZones {
    /// Round zones in three dimensions, innermost first.
    ///
    /// # Panics
    ///
    /// If the zones are invalid. Use [`try_new`](Self::try_new) for zones that are not constants.
    #[track_caller]
    pub fn new(zones: impl IntoIterator<Item = Zone>) -> Self {
        Self(Arc::new(Zones::new(or_panic(rings(zones)))))
    }

    /// Like [`new`](Self::new), with an error if there are no zones, the radii do not grow, or a
    /// number is invalid.
    pub fn try_new(zones: impl IntoIterator<Item = Zone>) -> Result<Self, ZoneError> {
        Ok(Self(Arc::new(Zones::new(rings(zones)?))))
    }

    /// Gives one [`Class`] of entity zones of its own, in place of the others. The shape and the
    /// axes are the same for all.
    ///
    /// # Panics
    ///
    /// If the zones are invalid. [`set_zones`](Self::set_zones) returns an error instead.
    #[must_use]
    #[track_caller]
    pub fn with_view(mut self, class: Class, zones: impl IntoIterator<Item = Zone>) -> Self {
        or_panic(self.set_zones(Some(class), zones));
        self
    }

    /// This pivot does not show one [`Class`] of entity at all.
    #[must_use]
    pub fn hiding(mut self, class: Class) -> Self {
        Arc::make_mut(&mut self.0).views.insert(class.0, None);
        self
    }

    /// Replaces one class's zones, or with `None`, those of every class that has none of its own.
    pub fn set_zones(
        &mut self,
        class: Option<Class>,
        zones: impl IntoIterator<Item = Zone>,
    ) -> Result<(), ZoneError> {
        match (class, rings(zones)?) {
            (Some(class), rings) => {
                _ = Arc::make_mut(&mut self.0).views.insert(class.0, Some(rings))
            }
            (None, rings) => Arc::make_mut(&mut self.0).rings = rings,
        }
        Ok(())
    }

    /// The classes that have zones of their own. A hidden class has an empty list.
    pub fn views(&self) -> impl Iterator<Item = (Class, &[Zone])> {
        self.0
            .views
            .iter()
            .map(|(class, rings)| (Class(*class), rings.as_ref().map_or(&[][..], Rings::zones)))
    }

    /// Makes the zones round or square.
    #[must_use]
    pub fn with_shape(mut self, shape: ZoneShape) -> Self {
        Arc::make_mut(&mut self.0).shape = shape;
        self
    }

    /// Measures distance along these axes only. A 2D game wants [`ZoneAxes::Xy`].
    #[must_use]
    pub fn with_axes(mut self, axes: ZoneAxes) -> Self {
        Arc::make_mut(&mut self.0).axes = axes;
        self
    }

    /// The zones for every class that has no view of its own, innermost first.
    pub fn zones(&self) -> &[Zone] {
        self.0.rings.zones()
    }

    /// Whether the zones are round or square.
    pub fn shape(&self) -> ZoneShape {
        self.0.shape
    }

    /// The axes along which distance counts.
    pub fn axes(&self) -> ZoneAxes {
        self.0.axes
    }

    /// The index of the one of [`zones`](Self::zones) that holds a point at `offset` from the pivot.
    pub fn zone_at(&self, offset: Vec3) -> Option<usize> {
        self.0.rings.index_at(self.0.distance(offset))
    }
}

fn rings(zones: impl IntoIterator<Item = Zone>) -> Result<Rings, ZoneError> {
    Vec::from_iter(zones).try_into()
}

#[track_caller]
fn or_panic<T>(result: Result<T, ZoneError>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("invalid `ConsistencyZones`: {error}"),
    }
}

/// On a remote [`Client`](crate::Client): the bytes a second that rounds may send it, in place of
/// [`client_budget`](crate::AmbitSettings::client_budget).
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Reflect)]
#[reflect(Component)]
pub struct Budget(pub u64);
