//! The component that holds a game's positions.

use std::any::{TypeId, type_name};

use bevy::{
    ecs::{component::Mutable, world::DeferredWorld},
    prelude::*,
};

use super::visibility::Layer;
use crate::shared::hierarchy::lineage;

/// A component that holds a position, for [`replicate_motion`](crate::AmbitAppExt::replicate_motion).
///
/// With a type of the game's own, Ambit neither reads nor writes `Transform`. To draw the smoothed
/// position, copy it there after [`AmbitSystems::Smooth`](crate::AmbitSystems::Smooth) and before
/// `TransformSystems::Propagate`.
pub trait Position: Component<Mutability = Mutable> + Default {
    /// The position in world units. A 2D game gives zero for z.
    fn position(&self) -> Vec3;

    /// Sets it. [`position`](Self::position) need not give the same value back.
    fn set_position(&mut self, position: Vec3);
}

impl Position for Transform {
    fn position(&self) -> Vec3 {
        self.translation
    }

    fn set_position(&mut self, position: Vec3) {
        self.translation = position;
    }
}

/// The game's [`Position`] type, erased. It is `Transform` unless the game says otherwise.
#[derive(Resource, Clone, Copy)]
pub(crate) struct PositionType {
    pub name: &'static str,
    pub get: fn(&World, Entity) -> Option<Vec3>,
    pub set: fn(&mut DeferredWorld, Entity, Vec3),

    type_id: TypeId,
}

impl Default for PositionType {
    fn default() -> Self {
        Self::of::<Transform>()
    }
}

impl PositionType {
    pub fn of<P: Position>() -> Self {
        Self {
            name: type_name::<P>(),
            get: |world, entity| world.get::<P>(entity).map(P::position),
            set: |world, entity, to| {
                if let Some(mut position) = world.get_mut::<P>(entity) {
                    position.set_position(to);
                }
            },

            type_id: TypeId::of::<P>(),
        }
    }

    pub fn is<P: 'static>(&self) -> bool {
        self.type_id == TypeId::of::<P>()
    }
}

/// Where an entity is in the world. Only `Transform` says how a child lies in its parent; with
/// another position type, a child is where its root is.
pub(crate) fn world_position(world: &World, entity: Entity) -> Option<Vec3> {
    let positions = world.resource::<PositionType>();
    if !positions.is::<Transform>() {
        return (positions.get)(world, lineage(world, entity).last()?);
    }
    if world.get::<ChildOf>(entity).is_none() {
        return Some(world.get::<Transform>(entity)?.translation);
    }
    let transforms = lineage(world, entity).filter_map(|entity| world.get::<Transform>(entity));
    transforms.fold(None, |inner, transform| {
        Some(inner.map_or(transform.translation, |point| transform.transform_point(point)))
    })
}

/// The layer that an entity is in, or that a pivot sees.
pub(crate) fn layer_of(world: &World, entity: Entity) -> u32 {
    lineage(world, entity)
        .last()
        .and_then(|root| world.get::<Layer>(root))
        .map_or(0, |layer| layer.0)
}
