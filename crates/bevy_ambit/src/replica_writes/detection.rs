//! Compares the replicas' components that have changed in a frame with what Ambit put there.

use ambit_core::{Key, Kind, Write};
use bevy::{
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    prelude::*,
};

use super::{Policy, ReplicaWrites, Shown, report_once};
use crate::{
    AmbitSystems, Motion, NetId, Pose, Position, Replica, Role, WorldClock,
    client::{self, ClientSession},
    registry::Registry,
    turn::in_turn,
};

#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct FindSuspects;

#[derive(Resource, Default)]
struct Suspects {
    /// Components that the game or Ambit has touched.
    touched: Vec<(Entity, Kind)>,
    /// Positions that are not what the `Motion` or `Pose` of this kind says.
    displaced: Vec<(Entity, Kind)>,
}

pub(super) fn plugin(app: &mut App) {
    let mut schedule = Schedule::new(FindSuspects);
    // All its systems write the one list.
    schedule.set_executor(SingleThreadedExecutor::new());
    app.add_schedule(schedule).init_resource::<Suspects>().add_systems(
        PostUpdate,
        check_replicas
            .run_if(resource_equals(Role::Client))
            .after(AmbitSystems::DetectChanges)
            .before(AmbitSystems::Send),
    );
}

pub(super) fn watch<T: Component>(app: &mut App, kind: Kind) {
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
    app.add_systems(FindSuspects, find_touched.ambiguous_with_all());
}

pub(super) fn watch_position<P: Position>(app: &mut App, kind: Kind) {
    let find_moved = move |changed: Query<(Entity, &P, &Motion), (Changed<P>, With<Replica>)>,
                           unplaced: Query<Entity, (With<Motion>, With<Replica>, Without<P>)>,
                           clock: Res<WorldClock>,
                           writes: Res<ReplicaWrites>,
                           mut suspects: ResMut<Suspects>| {
        if writes.policy(kind).is_none() {
            return;
        }
        for (entity, actual, motion) in &changed {
            // A game's position type may round what it is given.
            let mut expected = P::default();
            expected.set_position(motion.position_at(clock.now()));
            if actual.position() != expected.position() {
                suspects.displaced.push((entity, kind));
            }
        }
        suspects.displaced.extend(unplaced.iter().map(|entity| (entity, kind)));
    };
    app.add_systems(FindSuspects, find_moved.ambiguous_with_all());
}

pub(super) fn watch_pose(app: &mut App, kind: Kind) {
    let find_turned =
        move |changed: Query<(Entity, &Transform, &Pose), (Changed<Transform>, With<Replica>)>,
              writes: Res<ReplicaWrites>,
              mut suspects: ResMut<Suspects>| {
            if writes.policy(kind).is_none() {
                return;
            }
            for (entity, &Transform { rotation, scale, .. }, pose) in &changed {
                if !pose.0.is_exactly(rotation, scale) && Pose::new(rotation, scale) != Ok(*pose) {
                    suspects.displaced.push((entity, kind));
                }
            }
        };
    app.add_systems(FindSuspects, find_turned.ambiguous_with_all());
}

fn check_replicas(world: &mut World) {
    world.run_schedule(FindSuspects);
    let Suspects { touched, displaced } = std::mem::take(&mut *world.resource_mut::<Suspects>());
    if touched.is_empty() && displaced.is_empty() {
        return;
    }
    in_turn(world, move |world| {
        for (entity, kind) in touched {
            if is_overwritten(world, entity, kind) {
                handle_write(world, entity, kind, restore_component);
            }
        }
        for (entity, kind) in displaced {
            handle_write(world, entity, kind, restore_position);
        }
    });
}

fn is_overwritten(world: &World, entity: Entity, kind: Kind) -> bool {
    let Some(shown) = world.get::<Shown>(entity) else { return false };
    let registry = world.resource::<Registry>();
    // Ambit also removes a `Pose` with its `Motion`, and adds one to a granted entity that has none.
    let is_ambits_pose = || {
        registry.kind_of::<Pose>() == Some(kind)
            && (!shown.has(kind) || world.get::<Motion>(entity).is_none())
    };
    !shown.matches(kind, registry.component(kind).capture_plain(world, entity)) && !is_ambits_pose()
}

fn handle_write(world: &mut World, entity: Entity, kind: Kind, undo: fn(&mut World, Entity, Key)) {
    let Some(policy) = world.resource::<ReplicaWrites>().policy(kind) else { return };
    let Some(&NetId(id)) = world.get(entity) else { return };
    let Some(session) = world.get_resource::<ClientSession>() else { return };
    let key = (id, kind);
    if session.grants.holds(key) || session.actions.predicts(key) {
        return;
    }
    if policy == Policy::Undo {
        undo(world, entity, key);
    }
    report_once(world, entity, kind);
}

fn restore_component(world: &mut World, entity: Entity, key: Key) {
    let value = world.get::<Shown>(entity).and_then(|shown| shown.bytes(key.1));
    client::write(world, &[Write { key, value }]);
}

/// Inserting a `Motion` or a `Pose` puts the position in step with it.
fn restore_position(world: &mut World, entity: Entity, key: Key) {
    let pose = world.resource::<Registry>().kind_of::<Pose>();
    let has_lost_pose = world.get::<Transform>(entity).is_none();
    restore_component(world, entity, key);
    if let Some(pose) = pose.filter(|_| has_lost_pose) {
        restore_component(world, entity, (key.0, pose));
    }
}
