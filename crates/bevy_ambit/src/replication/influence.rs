//! Predictive interest: what brings an entity into view before its position alone would.

use ambit_core::motion::MAX_COORDINATE;
use bevy::prelude::*;

/// Makes this master count as so many units nearer than it is, for every zone of every pivot. A
/// mountain, a dragon or a gunshot is then seen from further away than a mouse.
///
/// A child goes by its root's. It is not sent to clients.
#[derive(Component, Clone, Copy, Debug, Default, PartialEq, Reflect)]
#[reflect(Component)]
pub struct Aura(pub f32);

/// The fastest that this master or [`Pivot`](crate::Pivot) moves, in units a second.
///
/// A master comes into view, in the outermost zone, as soon as it could reach that zone within
/// [`look_ahead`](crate::AmbitSettings::look_ahead), with both it and the pivot at their top speeds.
/// Its replica is then there before it matters, and it cannot cross a zone unseen between two rounds.
///
/// Without one, or beyond it, an entity is still seen in every round in which a zone holds it. A
/// child goes by its root's. It is not sent to clients, and it limits nothing.
#[derive(Component, Clone, Copy, Debug, Default, PartialEq, Reflect)]
#[reflect(Component)]
pub struct TopSpeed(pub f32);

fn checked(value: f32) -> Option<f32> {
    (0.0..=MAX_COORDINATE).contains(&value).then_some(value)
}

impl Aura {
    pub(crate) fn checked(&self) -> Option<f32> {
        checked(self.0)
    }
}

impl TopSpeed {
    pub(crate) fn checked(&self) -> Option<f32> {
        checked(self.0)
    }
}
