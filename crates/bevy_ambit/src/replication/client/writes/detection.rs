//! Compares the replicas' components that have changed in a frame with what Ambit put there.

use std::hash::Hash;

use ambit_core::{Key, Kind, Write};
use bevy::{ecs::schedule::ScheduleLabel, prelude::*};

use super::{Policy, ReplicaWrites, applied::AppliedValues};
use crate::{
    replication::client::{apply::write_replicas, hooks::ReceiveHooks},
    shared::{
        ids::{NetId, Replica},
        registry::Registry,
        steps::run_step,
    },
};

#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FindSuspects;

/// The systems in [`FindSuspects`] that add to the [`Suspects`], in any order.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FindWrites;

#[derive(Resource, Default)]
pub(crate) struct Suspects {
    /// Components that the game or Ambit has touched.
    pub touched: Vec<(Entity, Kind)>,
    /// Components that no longer agree with one that follows from them. Writing them again mends that.
    pub contradicted: Vec<(Entity, Kind)>,
}

pub(crate) fn watch_replica_writes<T: Component>(app: &mut App, kind: Kind) {
    app.world_mut().resource_mut::<ReplicaWrites>().name_kind::<T>(kind);
    let find_touched = move |changed: Query<Entity, (Changed<T>, With<Replica>)>,
                             mut removed: RemovedComponents<T>,
                             writes: Res<ReplicaWrites>,
                             mut suspects: ResMut<Suspects>| {
        if writes.policy(kind).is_none() {
            return;
        }
        suspects.touched.extend(changed.iter().map(|entity| (entity, kind)));
        // Bevy itself removes a relationship, as when another entity takes a one-to-one target.
        if T::relationship_accessor().is_none() {
            suspects.touched.extend(removed.read().map(|entity| (entity, kind)));
        }
    };
    app.add_systems(FindSuspects, find_touched.in_set(FindWrites));
}

pub(crate) fn check_replicas(world: &mut World) {
    world.run_schedule(FindSuspects);
    let Suspects { touched, contradicted } = std::mem::take(&mut *world.resource_mut::<Suspects>());
    if touched.is_empty() && contradicted.is_empty() {
        return;
    }
    run_step(world, move |world| {
        let suspects = touched
            .into_iter()
            .map(|suspect| (suspect, false))
            .chain(contradicted.into_iter().map(|suspect| (suspect, true)));
        for ((entity, kind), is_certain) in suspects {
            if !is_certain && !is_overwritten(world, entity, kind) {
                continue;
            }
            let Some((key, policy)) = judge_write(world, entity, kind) else { continue };
            if policy == Policy::Undo {
                let value =
                    world.get::<AppliedValues>(entity).and_then(|applied| applied.bytes(kind));
                write_replicas(world, &[Write { key, value }]);
            }
            if let Some(error) = world.resource_mut::<ReplicaWrites>().report_once(entity, kind) {
                error.report(world);
            }
        }
    });
}

fn is_overwritten(world: &World, entity: Entity, kind: Kind) -> bool {
    let encoded = || world.resource::<Registry>().component(kind).capture_plain(world, entity);
    world.get::<AppliedValues>(entity).is_some_and(|applied| !applied.matches(kind, encoded()))
}

/// What to do about a write. `None` if the game may make it.
fn judge_write(world: &World, entity: Entity, kind: Kind) -> Option<(Key, Policy)> {
    let policy = world.resource::<ReplicaWrites>().policy(kind)?;
    let key = (world.get::<NetId>(entity)?.0, kind);
    let is_exempt = ReceiveHooks::all(world).iter().any(|hook| (hook.get)(world).overrides(key));
    (!is_exempt).then_some((key, policy))
}
