//! Pivots and their consistency zones.

use ambit_core::zones::Zones;
use bevy::prelude::*;

use crate::{Zone, ZoneAxes, ZoneError, ZoneShape};

/// A point from which a [`Client`](crate::Client) sees. It needs [`ConsistencyZones`] and a
/// `Transform`.
///
/// A client may have several; an update is due when any zone that holds the entity says so. If the
/// pivot is [`Replicated`](crate::Replicated), its client's replica has this and the zones too.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq)]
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
#[derive(Component, Debug)]
#[relationship_target(relationship = Pivot)]
pub struct Pivots(Vec<Entity>);

/// Concentric [`Zone`]s around a [`Pivot`]. Nothing beyond the last is replicated.
///
/// Replace the component on the server at any time; the next round uses the new zones.
#[derive(Component, Clone, Debug, PartialEq)]
pub struct ConsistencyZones(pub(crate) Zones);

impl ConsistencyZones {
    /// Round zones in three dimensions, innermost first.
    ///
    /// # Panics
    ///
    /// If the zones are invalid. Use [`try_new`](Self::try_new) for zones that are not constants.
    #[track_caller]
    pub fn new(zones: impl IntoIterator<Item = Zone>) -> Self {
        match Self::try_new(zones) {
            Ok(zones) => zones,
            Err(error) => panic!("invalid `ConsistencyZones`: {error}"),
        }
    }

    /// Like [`new`](Self::new), with an error if there are no zones, the radii do not grow, or a
    /// number is invalid.
    pub fn try_new(zones: impl IntoIterator<Item = Zone>) -> Result<Self, ZoneError> {
        Zones::new(zones.into_iter().collect()).map(Self)
    }

    /// Makes the zones round or square.
    #[must_use]
    pub fn with_shape(mut self, shape: ZoneShape) -> Self {
        self.0.shape = shape;
        self
    }

    /// Measures distance along these axes only. A 2D game wants [`ZoneAxes::Xy`].
    #[must_use]
    pub fn with_axes(mut self, axes: ZoneAxes) -> Self {
        self.0.axes = axes;
        self
    }

    /// The zones, innermost first.
    pub fn zones(&self) -> &[Zone] {
        self.0.rings()
    }

    /// Whether the zones are round or square.
    pub fn shape(&self) -> ZoneShape {
        self.0.shape
    }

    /// The axes along which distance counts.
    pub fn axes(&self) -> ZoneAxes {
        self.0.axes
    }

    /// The index of the zone that holds a point at `offset` from the pivot.
    pub fn zone_at(&self, offset: Vec3) -> Option<usize> {
        self.0.index_at(self.0.distance(offset))
    }
}
