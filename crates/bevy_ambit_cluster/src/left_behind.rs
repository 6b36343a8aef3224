//! Tells the game of the components that an entity loses when it changes server.

use std::{any::TypeId, collections::HashSet};

use bevy::{ecs::component::ComponentInfo, prelude::*};
use bevy_ambit::{
    sharding,
    ticks::{Simulated, WorldTick},
};
use bevy_ambit_store::cluster_support;

use crate::error::ClusterError;

/// Registers what a cluster needs to know of a game's types.
pub trait ClusterAppExt: sealed::Sealed {
    /// Says that an entity does without its `T` on another server, as with a cache. Otherwise a
    /// component that is neither replicated, stored nor added again there is reported, once for each
    /// type, as [`ClusterError::LeftBehind`].
    fn leave_behind<T: Component>(&mut self) -> &mut Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::app::App {}
}

impl ClusterAppExt for App {
    fn leave_behind<T: Component>(&mut self) -> &mut Self {
        self.world_mut().get_resource_or_init::<LeftBehind>().unneeded.insert(TypeId::of::<T>());
        self
    }
}

#[derive(Resource, Default)]
pub(crate) struct LeftBehind {
    unneeded: HashSet<TypeId>,
    reported: HashSet<String>,
    expected: Vec<Arrival>,
}

/// An entity that has just come.
struct Arrival {
    entity: Entity,
    /// Of the components that it has left behind.
    names: Vec<String>,
    /// In a game with ticks, the last that has not simulated it.
    tick: Option<u64>,
}

fn current_tick(world: &World) -> Option<u64> {
    world.get_resource::<WorldTick>().map(WorldTick::get)
}

fn components(world: &World, entity: Entity) -> impl Iterator<Item = &ComponentInfo> {
    world.inspect_entity(entity).into_iter().flatten()
}

/// The names of the game's components on an entity that would not go with it.
pub(crate) fn names(world: &World, entity: Entity) -> Vec<String> {
    let unneeded = &world.resource::<LeftBehind>().unneeded;
    let is_accounted_for = |id: TypeId| {
        sharding::is_replicated(world, id)
            || cluster_support::is_stored(world, id)
            || unneeded.contains(&id)
            || [TypeId::of::<ChildOf>(), TypeId::of::<Children>()].contains(&id)
    };
    // The target of a relationship is made again from its sources.
    let is_target = |info: &ComponentInfo| {
        use bevy::ecs::relationship::RelationshipAccessor::RelationshipTarget;
        matches!(info.relationship_accessor(), Some(RelationshipTarget { .. }))
    };
    let left = components(world, entity)
        .filter(|info| !info.type_id().is_some_and(is_accounted_for) && !is_target(info));
    left.map(|info| info.name().to_string())
        .filter(|name| !belongs_to_ambit(name) && !is_asleep_marker(name))
        .collect()
}

/// A body arrives awake, and avian puts it to sleep again. `bevy_ambit_avian` cannot say so, since it knows of no
/// cluster.
fn is_asleep_marker(name: &str) -> bool {
    name.starts_with("avian") && name.ends_with("::Sleeping")
}

fn belongs_to_ambit(name: &str) -> bool {
    let crates =
        ["bevy_ambit::", "bevy_ambit_avian::", "bevy_ambit_store::", "bevy_ambit_cluster::"];
    crates.iter().any(|prefix| name.starts_with(prefix)) && !name.contains("::tests::")
}

/// Has [`report`] check that these entities get the named components back.
pub(crate) fn expect(world: &mut World, entities: impl Iterator<Item = (Entity, Vec<String>)>) {
    let tick = current_tick(world);
    let LeftBehind { reported, expected, .. } = world.resource_mut::<LeftBehind>().into_inner();
    for (entity, mut names) in entities {
        names.retain(|name| !reported.contains(name));
        if !names.is_empty() {
            expected.push(Arrival { entity, names, tick });
        }
    }
}

pub(crate) fn is_expected(left_behind: Res<LeftBehind>) -> bool {
    !left_behind.expected.is_empty()
}

/// Reports each type that an entity still lacks. It runs at the end of the frame, so that the game's
/// observers and systems have had their turn. With ticks it waits for the entity's first, in which a physics
/// engine adds its own components again.
pub(crate) fn report(world: &mut World) {
    let expected = &mut world.resource_mut::<LeftBehind>().into_inner().expected;
    for Arrival { entity, names, tick } in std::mem::take(expected) {
        if world.get::<sharding::Foreign>(entity).is_some() || world.get_entity(entity).is_err() {
            continue;
        }
        let now = current_tick(world);
        if now.is_some() && (now == tick || world.get::<Simulated>(entity).is_none()) {
            world.resource_mut::<LeftBehind>().expected.push(Arrival { entity, names, tick: now });
            continue;
        }
        let has = Vec::from_iter(components(world, entity).map(|info| info.name().to_string()));
        for name in names.into_iter().filter(|name| !has.contains(name)) {
            if world.resource_mut::<LeftBehind>().reported.insert(name.clone()) {
                ClusterError::LeftBehind { entity, name }.report(world);
            }
        }
    }
}
