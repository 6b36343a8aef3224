//! The component that holds a game's positions.

use std::any::{TypeId, type_name};

use bevy::{
    ecs::{component::Mutable, world::DeferredWorld},
    prelude::*,
};

use super::{Motion, Pose};
use crate::{
    Layer, WorldClock, border::Foreign, components::Filed, queries::with_query, server::Awake,
};

/// No hierarchy is this deep, so a longer chain of parents is a cycle.
const MAX_DEPTH: usize = 256;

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
pub(crate) struct Positions {
    pub name: &'static str,
    pub get: fn(&World, Entity) -> Option<Vec3>,
    pub set: fn(&mut DeferredWorld, Entity, Vec3),
    /// Lists a server's replicas whose position, rotation or scale may not be what their motion says.
    pub find_displaced: fn(&mut World) -> Vec<Entity>,
    type_id: TypeId,
}

impl Default for Positions {
    fn default() -> Self {
        Self::of::<Transform>()
    }
}

impl Positions {
    pub fn of<P: Position>() -> Self {
        Self {
            name: type_name::<P>(),
            get: |world, entity| world.get::<P>(entity).map(P::position),
            set: |world, entity, to| {
                world.get_mut::<P>(entity).into_iter().for_each(|mut at| at.set_position(to))
            },
            find_displaced: find_displaced::<P>,
            type_id: TypeId::of::<P>(),
        }
    }

    pub fn is<P: 'static>(&self) -> bool {
        self.type_id == TypeId::of::<P>()
    }
}

fn find_displaced<P: Position>(world: &mut World) -> Vec<Entity> {
    type Placed<'a, P> = (Entity, &'a Motion, Option<&'a P>, Option<(&'a Pose, &'a Transform)>);
    let now = world.resource::<WorldClock>().now();
    let is_displaced = |&(_, motion, at, pose): &Placed<P>| {
        at.map(P::position) != Some(motion.position_at(now))
            || pose.is_some_and(|(pose, it)| !pose.0.is_exactly(it.rotation, it.scale))
    };
    with_query::<Placed<P>, (With<Foreign>, Awake), _>(world, |world, replicas| {
        replicas.iter(world).filter(is_displaced).map(|(entity, ..)| entity).collect()
    })
}

/// An entity, then its replicated ancestors up to the root.
pub(crate) fn lineage(world: &World, entity: Entity) -> impl Iterator<Item = Entity> {
    let parent = |entity: &Entity| {
        let parent = world.get::<ChildOf>(*entity)?.parent();
        let replicated =
            world.get::<Filed>(parent).is_some() || world.get::<crate::Replica>(parent).is_some();
        replicated.then_some(parent)
    };
    std::iter::successors(Some(entity), parent).take(MAX_DEPTH)
}

/// Where an entity is in the world. Only `Transform` says how a child lies in its parent; with
/// another position type, a child is where its root is.
pub(crate) fn world_position(world: &World, entity: Entity) -> Option<Vec3> {
    let positions = world.resource::<Positions>();
    if !positions.is::<Transform>() {
        return (positions.get)(world, lineage(world, entity).last()?);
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
