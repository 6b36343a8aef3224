//! Spawns and despawns in a tick, which a rollback can undo.

use ambit_core::{codec, wire::actions::next_tick_spawn};
use bevy::{ecs::bundle::NoBundleEffect, prelude::*};
use serde::{Deserialize, Serialize};

use super::client::lifetimes::{despawn_on_client, spawn_on_client};
use crate::{
    replication::{
        components::{ControlledBy, MasterRow, MasterTable, Replicated},
        position::layer_of,
        visibility::Layer,
    },
    shared::{
        clock::WorldClock,
        hierarchy::lineage,
        ids::{NetId, NetIds, Owned},
        role::Role,
    },
};

/// On a controlled entity: the id of the last thing that it has spawned. It is predicted, so a client gives a spawn
/// the id that the server will.
#[derive(Component, Clone, Serialize, Deserialize)]
#[component(clone_behavior = Ignore)]
pub(crate) struct SpawnIds(ambit_core::NetId);

/// This client has predicted the entity's spawn, and goes on predicting it in any zone.
#[derive(Component)]
#[component(clone_behavior = Ignore)]
pub(super) struct PredictedBy(pub Entity);

/// Each run starts at a scattered place among 2⁶¹ ids, so that no server or restart needs to know of another's.
pub(super) fn start_spawn_ids(
    sources: Query<(Entity, &NetId), (With<ControlledBy>, With<Owned>, Without<SpawnIds>)>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    for (entity, id) in &sources {
        let seed = [id.to_bits(), clock.now().as_nanos() as u64].map(u64::to_le_bytes);
        let first = codec::fingerprint(&codec::fingerprint(seed.as_flattened()).to_be_bytes());
        commands.entity(entity).try_insert(SpawnIds(ambit_core::NetId(first)));
    }
}

/// Spawning from [`Simulate`](crate::ticks::Simulate).
pub trait PredictedCommands: sealed::Sealed {
    /// Spawns a replicated entity, such as a projectile, in the layer of `source`.
    ///
    /// The client that controls `source`, or an ancestor of it, spawns it at once, and predicts it in any zone. That `Entity` becomes the
    /// replica, or leaves as [`Mispredicted`](crate::LeaveReason::Mispredicted) if the server spawns none. Other
    /// clients get it from the server.
    ///
    /// A replay inserts `bundle` again on the same entity. So add children and other local parts in an observer of
    /// one of its components, which serves the other clients too.
    fn spawn_predicted(&mut self, source: Entity, bundle: impl Bundle<Effect: NoBundleEffect>);
}

/// Despawning from [`Simulate`](crate::ticks::Simulate).
pub trait PredictedEntityCommands: sealed::Sealed {
    /// Despawns a master. A client disables a predicted replica with its children, and enables them again if the
    /// server keeps the entity. It leaves any other replica to the server.
    fn despawn_predicted(&mut self);
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::prelude::Commands<'_, '_> {}
    impl Sealed for bevy::prelude::EntityCommands<'_> {}
}

impl PredictedCommands for Commands<'_, '_> {
    fn spawn_predicted(&mut self, source: Entity, bundle: impl Bundle<Effect: NoBundleEffect>) {
        self.queue(move |world: &mut World| {
            let has_ids = |member: &Entity| world.get::<SpawnIds>(*member).is_some();
            let source = lineage(world, source).find(has_ids).unwrap_or(source);
            let id = world.get_mut::<SpawnIds>(source).map(|mut last| {
                last.0 = next_tick_spawn(last.0);
                last.0
            });
            if !world.resource::<Role>().is_serving() {
                if let Some(id) = id {
                    spawn_on_client(world, id, bundle);
                }
                return;
            }
            let layer = layer_of(world, source);
            let id = id.filter(|id| world.resource::<NetIds>().find(*id).is_none());
            let mut entity = match id.zip(world.get::<ControlledBy>(source).copied()) {
                Some((id, ControlledBy(client))) => {
                    let row = world.resource_mut::<MasterTable>().insert_as(id);
                    world.spawn((
                        MasterRow { row },
                        Owned,
                        NetId(id),
                        Replicated,
                        PredictedBy(client),
                    ))
                }
                None => world.spawn(Replicated),
            };
            if layer != 0 {
                entity.insert(Layer(layer));
            }
            entity.insert(bundle);
        });
    }
}

impl PredictedEntityCommands for EntityCommands<'_> {
    fn despawn_predicted(&mut self) {
        self.queue_silenced(|entity: EntityWorldMut| match entity.get::<NetId>().copied() {
            Some(NetId(id)) if !entity.contains::<Owned>() => {
                despawn_on_client(entity.into_world_mut(), id)
            }
            _ => entity.despawn(),
        });
    }
}
