//! Notices a game's writes to the position, rotation and scale of a client's replicas.

use ambit_core::Kind;
use bevy::prelude::*;

use super::{
    pose::Pose,
    segment::{Motion, NotReckoned},
};
use crate::{
    replication::{
        client::writes::{
            ReplicaWrites,
            applied::AppliedValues,
            detection::{FindSuspects, FindWrites, Suspects},
        },
        position::Position,
    },
    shared::{clock::WorldClock, ids::Replica, registry::Registry},
};

type Reckoned = (With<Replica>, Without<NotReckoned>);

pub(super) fn watch_position_writes<P: Position>(app: &mut App, kind: Kind) {
    app.world_mut().resource_mut::<ReplicaWrites>().name_kind::<P>(kind);
    let find_moved = move |changed: Query<(Entity, &P, &Motion), (Changed<P>, Reckoned)>,
                           unplaced: Query<Entity, (With<Motion>, With<Replica>, Without<P>)>,
                           (clock, registry): (Res<WorldClock>, Res<Registry>),
                           writes: Res<ReplicaWrites>,
                           mut suspects: ResMut<Suspects>| {
        if !writes.is_watched(kind) {
            return;
        }
        for (entity, actual, motion) in &changed {
            // A game's position type may round what it is given.
            let mut expected = P::default();
            expected.set_position(motion.position_at(clock.now()));
            if actual.position() != expected.position() {
                suspects.contradicted.push((entity, kind));
            }
        }
        for entity in &unplaced {
            suspects.contradicted.push((entity, kind));
            // The rotation and the scale have gone with the position.
            suspects.contradicted.extend(registry.kind_of::<Pose>().map(|pose| (entity, pose)));
        }
    };
    app.add_systems(FindSuspects, find_moved.in_set(FindWrites));
}

pub(super) fn watch_pose_writes(app: &mut App, kind: Kind) {
    app.world_mut().resource_mut::<ReplicaWrites>().name_kind::<Transform>(kind);
    let find_turned =
        move |changed: Query<(Entity, &Transform, &Pose), (Changed<Transform>, Reckoned)>,
              writes: Res<ReplicaWrites>,
              mut suspects: ResMut<Suspects>| {
            if !writes.is_watched(kind) {
                return;
            }
            for (entity, &Transform { rotation, scale, .. }, pose) in &changed {
                if !pose.0.is_exactly(rotation, scale) && Pose::new(rotation, scale) != Ok(*pose) {
                    suspects.contradicted.push((entity, kind));
                }
            }
        };
    app.add_systems(
        FindSuspects,
        (find_turned.in_set(FindWrites), ignore_own_pose_writes.after(FindWrites)),
    );
}

/// Ambit also removes a `Pose` with its `Motion`, and adds one to a granted entity that has none.
fn ignore_own_pose_writes(
    mut suspects: ResMut<Suspects>,
    replicas: Query<&AppliedValues, With<Motion>>,
    registry: Res<Registry>,
) {
    let pose = registry.kind_of::<Pose>();
    suspects.touched.retain(|&(entity, kind)| {
        Some(kind) != pose || replicas.get(entity).is_ok_and(|applied| applied.has(kind))
    });
}
