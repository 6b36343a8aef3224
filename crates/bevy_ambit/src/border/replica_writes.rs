//! Undoes what a game writes to a server's replicas, which would never reach their masters.

use std::collections::BTreeSet;

use ambit_core::{Kind, codec};
use bevy::prelude::*;

use super::{Border, Values, replicas::crosses};
use crate::{
    AmbitError, Motion, NetIds, Pose, WorldClock,
    motion::Positions,
    registry::{NO_ENTITY, Registry},
    server::MasterTable,
};

/// On a replica: each value as its master's server gave it, and the fingerprint of this world's own
/// encoding of it. That tells a later write, even of a type whose order in the encoding varies.
#[derive(Component, Default)]
pub(super) struct Received(Vec<(Kind, Vec<u8>, u64)>);

/// The types that the game has been told of.
#[derive(Resource, Default)]
struct Reported(BTreeSet<&'static str>);

fn received(world: &mut World, entity: Entity) -> Option<&mut Received> {
    if entity == NO_ENTITY {
        return Some(&mut world.get_resource_mut::<Border>()?.into_inner().resources);
    }
    world.get_mut::<Received>(entity).map(Mut::into_inner)
}

/// Notes the true value of a replica's component, with its `plain` encoding. On a master it does nothing.
pub(crate) fn note_received(
    world: &mut World,
    entity: Entity,
    kind: Kind,
    value: Option<(Vec<u8>, Vec<u8>)>,
) {
    let Some(Received(values)) = received(world, entity) else { return };
    values.retain(|value| value.0 != kind);
    values.extend(value.map(|(bytes, plain)| (kind, bytes, codec::fingerprint(&plain))));
}

/// Takes what a master has as the true values of the replica that it becomes.
pub(super) fn start_from_own(world: &mut World, entity: Entity) {
    world.entity_mut(entity).insert(Received::default());
    for (kind, bytes) in Values::all(world, entity).0 {
        let plain = world.resource::<Registry>().component(kind).capture_plain(world, entity);
        note_received(world, entity, kind, bytes.zip(plain));
    }
    put_in_place(world, entity);
}

/// Tells the game, once for each type, that it has written to a replica.
pub fn report_replica_write(world: &mut World, entity: Entity, name: &'static str) {
    if world.get_resource_or_init::<Reported>().0.insert(name) {
        let error = if entity == NO_ENTITY {
            AmbitError::ResourceNotLed { name }
        } else {
            AmbitError::NeighboursReplicaWritten { entity, name }
        };
        error.report(world);
    }
}

/// Call it after changes have been detected, and before they are taken. Unless this server `leads`,
/// its replicated resources are replicas too.
pub fn undo_replica_writes(world: &mut World, leads: bool) {
    let registry = world.resource::<Registry>().clone();
    let mut touched = world.resource::<MasterTable>().log.clone().unwrap_or_default();
    touched.sort_unstable();
    touched.dedup();
    for (id, kind) in touched {
        let holder = match registry.component(kind).is_resource {
            true => (!leads).then_some(NO_ENTITY),
            false => world.resource::<NetIds>().find(id).filter(|_| crosses(&registry, kind)),
        };
        if let Some(entity) = holder {
            undo(world, &registry, entity, kind);
        }
    }

    let find_displaced = world.resource::<Positions>().find_displaced;
    for entity in find_displaced(world) {
        if put_in_place(world, entity) {
            report_replica_write(world, entity, world.resource::<Positions>().name);
        }
    }
}

fn undo(world: &mut World, registry: &Registry, entity: Entity, kind: Kind) {
    let Some(Received(values)) = received(world, entity) else { return };
    let truth = values.iter().find(|value| value.0 == kind);
    let fingerprint = truth.map(|value| value.2);
    let component = registry.component(kind);
    // The leader has yet to send it.
    if component.is_resource && fingerprint.is_none() {
        return;
    }
    let now = component.capture_plain(world, entity).map(|plain| codec::fingerprint(&plain));
    if now == fingerprint {
        return;
    }
    let truth = received(world, entity).and_then(|it| it.0.iter().find(|value| value.0 == kind));
    let bytes = truth.map(|value| value.1.clone());
    Values(vec![(kind, bytes.clone())]).write(world, entity);
    // If it cannot be put back as it was, it is not tried again in every frame.
    let plain = component.capture_plain(world, entity);
    note_received(world, entity, kind, bytes.zip(plain));
    // Bevy itself removes a relationship when its target goes.
    if now.is_some() || !component.names_entities() {
        report_replica_write(world, entity, component.name);
    }
}

/// Sets a replica's position, rotation and scale by its motion. Returns whether they were others.
fn put_in_place(world: &mut World, entity: Entity) -> bool {
    let positions = *world.resource::<Positions>();
    let now = world.resource::<WorldClock>().now();
    let Some(truth) = world.get::<Motion>(entity).map(|motion| motion.position_at(now)) else {
        return false;
    };
    let found = (positions.get)(world, entity);
    let mut was_moved = false;
    if found != Some(truth) {
        (positions.set)(&mut world.into(), entity, truth);
        // The game's own type need not give back just what it is set to.
        was_moved = (positions.get)(world, entity) != found;
    }
    if let Some(&pose) = world.get::<Pose>(entity)
        && let Some(mut transform) = world.get_mut::<Transform>(entity)
        && !pose.0.is_exactly(transform.rotation, transform.scale)
    {
        let rounded = Pose::new(transform.rotation, transform.scale);
        was_moved |=
            !rounded.is_ok_and(|it| (it.rotation(), it.scale()) == (pose.rotation(), pose.scale()));
        transform.rotation = pose.rotation();
        transform.scale = pose.scale();
    }
    was_moved
}
