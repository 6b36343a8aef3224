//! What decides who sees a master, apart from distance.
//!
//! None of these components is sent to clients. Each takes effect in the next round.

use std::hash::Hash;

use bevy::prelude::*;

/// Keeps rooms at the same coordinates apart: a [`Pivot`](crate::Pivot) sees only its own layer.
///
/// Without one, a pivot or an entity with a position is in layer 0, and an entity with no position
/// is in every layer. A child is in its root's layer.
#[derive(Component, Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Reflect)]
#[reflect(Component)]
pub struct Layer(pub u32);

/// Picks which of a pivot's [views](crate::ConsistencyZones::with_view) applies to this entity and
/// its children. Without one, an entity is in class 0.
#[derive(Component, Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Reflect)]
#[reflect(Component)]
pub struct Class(pub u16);

/// Only these [`Client`](crate::Client)s may see this entity and its children, and only while
/// their zones hold it. With no position, it is private data that they always see.
///
/// A client still sees an entity that it controls or has been granted.
#[derive(Component, Clone, Debug, Default, PartialEq, Eq, Reflect)]
#[reflect(Component)]
pub struct VisibleTo(pub Vec<Entity>);

/// What a [veto](crate::AmbitAppExt::add_veto) is asked about.
#[non_exhaustive]
pub struct Sight<'w> {
    /// The server's world.
    pub world: &'w World,
    /// The [`Client`](crate::Client) that would see.
    pub client: Entity,
    /// The master that it would see.
    pub entity: Entity,
}

/// The game's [vetoes](crate::AmbitAppExt::add_veto).
#[derive(Resource, Default)]
pub(crate) struct Vetoes(pub Vec<Box<dyn Fn(&Sight) -> bool + Send + Sync>>);

impl Vetoes {
    pub fn hide(&self, sight: &Sight) -> bool {
        self.0.iter().any(|hides| hides(sight))
    }
}
