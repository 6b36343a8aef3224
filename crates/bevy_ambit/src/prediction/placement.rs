//! An entity's position, rotation and scale as one `Transform`, whatever the game's position type.

use std::time::Duration;

use ambit_core::{codec::CodecError, motion::in_range};
use bevy::prelude::*;

use crate::{
    motion::tracking::followed_motion, replication::position::PositionType,
    shared::hierarchy::walk_up,
};

/// With a position type of the game's own, it has no rotation or scale.
pub(super) fn placement(world: &World, entity: Entity) -> Option<Transform> {
    let positions = world.resource::<PositionType>();
    if positions.is::<Transform>() {
        world.get(entity).copied()
    } else {
        (positions.get)(world, entity).map(Transform::from_translation)
    }
}

/// A placement with the parent that it is relative to. Two with different parents cannot be blended.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Placed {
    pub local: Transform,
    pub parent: Option<Entity>,
}

impl Placed {
    /// `None` if the entity has no valid placement.
    pub fn of(world: &World, entity: Entity) -> Option<Self> {
        let local = placement(world, entity).filter(is_valid)?;
        Some(Self { local, parent: world.get::<ChildOf>(entity).map(ChildOf::parent) })
    }

    /// The entity's placement now, if that is relative to the same parent.
    pub fn later(&self, world: &World, entity: Entity) -> Option<Transform> {
        Self::of(world, entity).filter(|now| now.parent == self.parent).map(|now| now.local)
    }
}

/// Does nothing to an entity that has no position.
pub(super) fn set_placement(world: &mut World, entity: Entity, placement: Transform) {
    let positions = *world.resource::<PositionType>();
    if !positions.is::<Transform>() {
        (positions.set)(&mut world.into(), entity, placement.translation);
    } else if let Some(mut transform) = world.get_mut::<Transform>(entity) {
        *transform = placement;
    }
}

/// On a server, at the end of the tick that simulates up to the world time `time`. Dead reckoning moves an
/// entity once a frame, so its position is otherwise out by a varying part of a tick.
pub(super) fn placement_at(world: &World, entity: Entity, time: Duration) -> Option<Transform> {
    let placement = placement(world, entity)?;
    let motion = followed_motion(world, entity);
    Some(motion.map_or(placement, |motion| placement.with_translation(motion.position_at(time))))
}

/// In the world's frame, given each entity's placement in its parent's.
pub(super) fn in_world(
    world: &World,
    entity: Entity,
    local: impl Fn(Entity) -> Option<Transform>,
) -> Option<Transform> {
    let ancestors = walk_up(entity, |child| world.get::<ChildOf>(child).map(ChildOf::parent));
    let placements = [entity].into_iter().chain(ancestors).filter_map(local);
    if world.resource::<PositionType>().is::<Transform>() {
        placements.reduce(|inner, outer| outer * inner)
    } else {
        placements.last()
    }
}

pub(super) fn is_valid(placement: &Transform) -> bool {
    in_range(placement.translation)
        && in_range(placement.scale)
        && Vec4::from(placement.rotation).try_normalize().is_some()
}

/// Exact. A scale of one is left out, and so is a rotation of none that no scale follows.
pub(super) fn encode(placement: &Transform) -> Result<Vec<u8>, CodecError> {
    if !is_valid(placement) {
        return Err(CodecError("it is not finite".into()));
    }
    let mut numbers = placement.translation.to_array().to_vec();
    if placement.scale != Vec3::ONE || placement.rotation != Quat::IDENTITY {
        numbers.extend(placement.rotation.to_array());
    }
    if placement.scale != Vec3::ONE {
        numbers.extend(placement.scale.to_array());
    }
    Ok(numbers.into_iter().flat_map(f32::to_le_bytes).collect())
}

pub(super) fn decode(bytes: &[u8]) -> Result<Transform, CodecError> {
    let (chunks, rest) = bytes.as_chunks();
    let numbers = Vec::from_iter(chunks.iter().copied().map(f32::from_le_bytes));
    if !rest.is_empty() || ![3, 7, 10].contains(&numbers.len()) {
        return Err(CodecError("it has the wrong length".into()));
    }
    let placement = Transform {
        translation: Vec3::from_slice(&numbers),
        rotation: numbers.get(3..7).map_or(Quat::IDENTITY, Quat::from_slice),
        scale: numbers
            .get(7..)
            .filter(|scale| !scale.is_empty())
            .map_or(Vec3::ONE, Vec3::from_slice),
    };
    is_valid(&placement).then_some(placement).ok_or_else(|| CodecError("it is not finite".into()))
}

/// A scale that changes its sign is a flip, and is not drawn squashed on the way.
pub(super) fn blend(from: &Transform, to: &Transform, share: f32) -> Transform {
    let is_flipped = (from.scale * to.scale).cmplt(Vec3::ZERO);
    Transform {
        translation: from.translation + (to.translation - from.translation) * share,
        rotation: match from.rotation == to.rotation {
            true => from.rotation,
            false => from.rotation.normalize().slerp(to.rotation.normalize(), share),
        },
        scale: Vec3::select(is_flipped, from.scale, from.scale + (to.scale - from.scale) * share),
    }
}

/// The largest of the distance, the angle and the difference in scale.
pub(super) fn difference(ours: &Transform, theirs: &Transform) -> f32 {
    // For a small angle this is the angle, which an arccosine would round to nothing.
    let turn = 2.0
        * (ours.rotation - theirs.rotation)
            .length()
            .min((ours.rotation + theirs.rotation).length());
    let distance = ours.translation.distance(theirs.translation);
    if distance.is_nan() {
        f32::INFINITY
    } else {
        distance.max(turn).max(ours.scale.distance(theirs.scale))
    }
}
