//! Undoes what a game writes to a server's replicas, which would never reach their masters.

use std::{any::type_name, collections::BTreeSet};

use ambit_core::{Kind, codec, masters::Place};
use bevy::prelude::*;

use super::{
    replicas::Foreign,
    shard::Shard,
    values::{Values, crosses},
};
use crate::{
    motion::{pose::Pose, segment::Motion},
    replication::{
        components::{MasterRow, MasterTable},
        position::Position,
        server::sleep::Awake,
    },
    shared::{
        clock::WorldClock,
        disabling::is_disabled,
        error::AmbitError,
        ids::NetIds,
        registry::{Registry, component::NO_ENTITY},
        systems::{call, call_later},
    },
};

/// On a replica: each value as its master's server gave it, and the fingerprint of this world's own
/// encoding of it. That tells a later write, even of a type whose order in the encoding varies.
#[derive(Component, Default)]
pub(crate) struct ReceivedValues(Vec<(Kind, Vec<u8>, u64)>);

/// The types that the game has been told of.
#[derive(Resource, Default)]
pub(crate) struct Reported(BTreeSet<&'static str>);

impl ReceivedValues {
    /// Takes what a master has as the true values of the replica that it becomes.
    pub fn of_own(world: &World, entity: Entity) -> Self {
        let mut received = Self::default();
        for (kind, bytes) in Values::all(world, entity).0 {
            received.note(
                kind,
                bytes
                    .zip(world.resource::<Registry>().component(kind).capture_plain(world, entity)),
            );
        }
        received
    }

    fn note(&mut self, kind: Kind, value: Option<(Vec<u8>, Vec<u8>)>) {
        self.0.retain(|value| value.0 != kind);
        self.0.extend(value.map(|(bytes, plain)| (kind, bytes, codec::fingerprint(&plain))));
    }
}

/// Notes the true value of a replica's component, with its `plain` encoding. On a master it does nothing.
pub(crate) fn note_received(
    world: &mut World,
    entity: Entity,
    kind: Kind,
    value: Option<(Vec<u8>, Vec<u8>)>,
) {
    if entity == NO_ENTITY {
        if let Some(mut shard) = world.get_resource_mut::<Shard>() {
            shard.resources.note(kind, value);
        }
    } else if let Some(mut received) = world.get_mut::<ReceivedValues>(entity) {
        received.note(kind, value);
    }
}

/// A command that tells the game, once for each type, that it has written to a replica.
pub fn report_replica_write(entity: Entity, name: &'static str) -> impl Command<Out = ()> {
    call_later(
        |In((entity, name)): In<(Entity, &'static str)>,
         mut reported: ResMut<Reported>,
         mut commands: Commands| {
            if reported.0.insert(name) {
                let error = if entity == NO_ENTITY {
                    AmbitError::ResourceNotLed { name }
                } else {
                    AmbitError::NeighboursReplicaWritten { entity, name }
                };
                error.report_later(&mut commands);
            }
        },
        (entity, name),
    )
}

/// Call it after changes have been detected, and before they are taken. Unless this server `leads`,
/// its replicated resources are replicas too.
pub fn undo_replica_writes(world: &mut World, leads: bool) {
    let registry = world.resource::<Registry>().clone();
    let mut touched = world.resource::<MasterTable>().log.clone().unwrap_or_default();
    touched.sort_unstable();
    touched.dedup();
    for (id, kind) in touched {
        let component = registry.component(kind);
        let holder = match component.is_resource {
            true => (!leads).then_some(NO_ENTITY),
            false => world.resource::<NetIds>().find(id).filter(|_| crosses(&registry, kind)),
        };
        let Some(entity) = holder else { continue };
        let Some(truth) = overwritten_value(world, entity, kind) else { continue };
        // Bevy itself removes a relationship when its target goes.
        let is_the_games = component.is_on(world, entity) || !component.names_entities();
        Values(vec![(kind, truth.clone())]).write(world, entity);
        // If it cannot be put back as it was, it is not tried again in every frame.
        note_received(world, entity, kind, truth.zip(component.capture_plain(world, entity)));
        if is_the_games {
            report_replica_write(entity, component.name).apply(world);
        }
    }
    if let Some(&Realign(realign)) = world.get_resource() {
        realign(world, None);
    }
}

/// If the game has changed this component of a replica, its true value.
fn overwritten_value(world: &World, entity: Entity, kind: Kind) -> Option<Option<Vec<u8>>> {
    let received = if entity == NO_ENTITY {
        &world.get_resource::<Shard>()?.resources
    } else {
        world.get::<ReceivedValues>(entity)?
    };
    let truth = received.0.iter().find(|value| value.0 == kind);
    let component = world.resource::<Registry>().component(kind);
    // The leader has yet to send it.
    if component.is_resource && truth.is_none() {
        return None;
    }
    let now = component.capture_plain(world, entity).map(|plain| codec::fingerprint(&plain));
    (now != truth.map(|value| value.2)).then(|| truth.map(|value| value.1.clone()))
}

/// Runs [`realign`] for the game's position type.
#[derive(Resource, Clone, Copy)]
pub(crate) struct Realign(pub fn(&mut World, Option<Entity>));

pub(crate) fn check_displaced_by<P: Position>(app: &mut App) {
    app.insert_resource(Realign(|world, only| call(world, realign::<P>, only)));
}

/// Sets replicas' positions, rotations and scales by their motion, and reports those that the game has changed. With
/// `only`, it is for that one entity, which has just become a replica.
pub(super) fn realign<P: Position>(
    In(only): In<Option<Entity>>,
    mut params: ParamSet<(
        (&World, Query<Placed<P>, (With<Foreign>, Awake)>),
        (Query<(&MasterRow, &Motion, &mut P)>, ResMut<MasterTable>),
        Query<(&Pose, &mut Transform)>,
    )>,
    mut commands: Commands,
) {
    let (world, replicas) = params.p0();
    let now = world.resource::<WorldClock>().now();
    let is_displaced = |&(entity, motion, at, pose): &Placed<P>| {
        let is_turned =
            pose.is_some_and(|(pose, actual)| !pose.0.is_exactly(actual.rotation, actual.scale));
        (at.position() != motion.position_at(now) || is_turned) && !is_disabled(world, entity)
    };
    let displaced = match only {
        Some(entity) => vec![entity],
        None => replicas.iter().filter(is_displaced).map(|(entity, ..)| entity).collect(),
    };
    for entity in displaced {
        let mut was_moved = false;
        let (mut positions, mut masters) = params.p1();
        if let Ok((master, motion, mut at)) = positions.get_mut(entity)
            && let found = at.position()
            && found != motion.position_at(now)
        {
            at.set_position(motion.position_at(now));
            // The game's own type need not give back just what it is set to.
            was_moved = at.position() != found;
            // Change detection has placed it where the game put it.
            if was_moved && masters.position(master.row).is_some() {
                masters.place(master.row, Place::At(at.position()));
            }
        }
        if let Ok((pose, mut transform)) = params.p2().get_mut(entity)
            && !pose.0.is_exactly(transform.rotation, transform.scale)
        {
            let rounded = Pose::new(transform.rotation, transform.scale);
            was_moved |= !rounded.is_ok_and(|rounded| {
                (rounded.rotation(), rounded.scale()) == (pose.rotation(), pose.scale())
            });
            transform.rotation = pose.rotation();
            transform.scale = pose.scale();
        }
        if was_moved && only.is_none() {
            commands.queue(report_replica_write(entity, type_name::<P>()));
        }
    }
}

type Placed<'a, P> = (Entity, &'a Motion, &'a P, Option<(&'a Pose, &'a Transform)>);
