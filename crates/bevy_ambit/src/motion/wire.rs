//! How the motion, the pose and the time scale are encoded and written.

use std::sync::Arc;

use ambit_core::{
    codec::{self, CodecError},
    motion::Segment,
    snapshot::Measure,
    wire::Malformed,
};
use bevy::prelude::*;

use super::{pose::Pose, segment::Motion, time_scale::TimeScale, tracking::unseen_move};
use crate::{
    replication::{client::batch::ComponentBatch, position::Position},
    shared::{
        clock::WorldClock,
        ids::Replica,
        registry::component::{ComponentType, typed, unboxed},
    },
};

fn malformed(cause: Malformed) -> CodecError {
    CodecError(cause.to_string())
}

pub(crate) fn motion_type<P: Position>() -> ComponentType {
    ComponentType {
        map: None,
        measure: Arc::new(|value| Measure::Motion(typed::<Motion>(value).0)),
        undetected: Some(|entity, world| Some(Box::new(unseen_move(world, entity.id())?))),
        is_read_undetected: true,
        remove: |world, entity| {
            if let Ok(mut entity) = world.get_entity_mut(entity) {
                entity.remove::<(Motion, P)>();
            }
        },
        ..ComponentType::new(
            |motion: &Motion| Ok(motion.0.encode()),
            |bytes| Segment::decode(bytes).map(Motion).map_err(malformed),
        )
    }
}

pub(crate) fn pose_type() -> ComponentType {
    ComponentType {
        undetected: Some(|entity, _| Some(Box::new(unseen_pose(entity)?))),
        map: None,
        ..ComponentType::new(
            |pose: &Pose| Ok(pose.0.encode()),
            |bytes| ambit_core::pose::Pose::decode(bytes).map(Pose).map_err(malformed),
        )
    }
}

pub(super) fn time_scale_type() -> ComponentType {
    ComponentType {
        is_resource: true,
        get: |world, _| Some(world.get_resource::<TimeScale>()?),
        map: None,
        insert: |world, _, scale| world.insert_resource(unboxed::<TimeScale>(scale)),
        remove: |world, _| world.insert_resource(TimeScale::default()),
        ..ComponentType::new(|scale: &TimeScale| codec::encode(scale), codec::decode)
    }
}

/// The hooks of `Motion` and `Pose` set the position too, but only after `Add` observers have run.
pub(super) fn stage_position<P: Position>(
    batch: &mut ComponentBatch,
    entity: EntityRef,
    world: &World,
) {
    let Some(motion) = batch.get::<Motion>().filter(|_| !entity.contains::<P>()) else { return };
    let at = motion.position_at(world.resource::<WorldClock>().now());
    let mut position = P::default();
    position.set_position(at);
    batch.add(position);
    if let (Some(pose), Some(transform)) = (batch.get::<Pose>(), batch.get::<Transform>()) {
        batch.add(transform.with_rotation(pose.rotation()).with_scale(pose.scale()));
    }
}

fn unseen_pose(entity: EntityRef) -> Option<Pose> {
    if !entity.contains::<Motion>() || entity.contains::<Replica>() {
        return None;
    }
    let &Transform { rotation, scale, .. } = entity.get()?;
    let known = entity.get::<Pose>();
    if known.is_some_and(|pose| pose.0.is_exactly(rotation, scale)) {
        return None;
    }
    Pose::new(rotation, scale).ok().filter(|pose| Some(pose) != known)
}
