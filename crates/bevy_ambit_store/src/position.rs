//! Positions, stored as the segments that they move along.

use std::{
    any::{Any, TypeId},
    time::Duration,
};

use bevy::{
    ecs::{change_detection::Tick, entity_disabling::Disabled},
    prelude::*,
};
use bevy_ambit::{Motion, Pose, Position, Replicated, WorldClock, disabling::is_disabled};
use serde::{Deserialize, Serialize};

use crate::{
    built_in,
    changes::Changes,
    entities::{Persistent, insert},
    format::{self, Payload, micros, names},
    hierarchy::{stored_parent, transform_without, unstored_ancestors},
};

#[derive(Serialize, Deserialize)]
pub(crate) struct Stored {
    position: [f32; 3],
    /// `None` at rest.
    course: Option<Course>,
    /// A quaternion and a scale, unless they are the identity.
    pose: Option<([f32; 4], [f32; 3])>,
}

/// Times are in microseconds of world time.
#[derive(Serialize, Deserialize)]
struct Course {
    velocity: [f32; 3],
    from: u64,
    until: Option<u64>,
}

/// Where an entity whose parent is not stored would be without that parent. The position is stored
/// anew whenever it changes, so it needs no course.
fn capture_in_stored_frame<P: Position>(world: &World, entity: Entity) -> Option<Stored> {
    let unstored = unstored_ancestors(world, entity);
    if unstored.is_empty() {
        return None;
    }
    world.get::<P>(entity)?;
    if TypeId::of::<P>() != TypeId::of::<Transform>() {
        // With a position of the game's own, a child is where its replicated root is.
        let root = unstored
            .iter()
            .take_while(|ancestor| world.get::<Replicated>(**ancestor).is_some())
            .last();
        let position = world.get::<P>(*root.filter(|_| stored_parent(world, entity).is_none())?)?;
        return Some(Stored { position: position.position().into(), course: None, pose: None });
    }
    let place = transform_without(world, entity, &unstored).filter(|place| place.is_finite())?;
    let pose = Some((place.rotation.to_array(), place.scale.to_array()));
    Some(Stored { position: place.translation.into(), course: None, pose })
}

fn capture<P: Position>(world: &World, entity: Entity) -> Option<Stored> {
    capture_in_stored_frame::<P>(world, entity).or_else(|| capture_own::<P>(world, entity))
}

/// The entity's own position, for another server on which it has the same parent.
pub(crate) fn capture_under_parent(
    world: &World,
    entity: Entity,
) -> Result<Option<Payload>, String> {
    let own = (world.resource::<Positions>().capture_own)(world, entity);
    own.map(|stored| Payload::of(1, &stored)).transpose()
}

fn capture_own<P: Position>(world: &World, entity: Entity) -> Option<Stored> {
    let at = world.get::<P>(entity)?;
    let now = world.resource::<WorldClock>().now();
    let transform = (at as &dyn Any).downcast_ref::<Transform>();
    let pose = transform
        .filter(|pose| {
            pose.is_finite() && (pose.rotation, pose.scale) != (Quat::IDENTITY, Vec3::ONE)
        })
        .map(|pose| (pose.rotation.to_array(), pose.scale.to_array()));
    // Its segment has the last good position of an entity whose own is not finite.
    let is_finite = at.position().is_finite();
    let motion = world
        .get::<Motion>(entity)
        .filter(|motion| motion.velocity_at(now) != Vec3::ZERO || !is_finite)
        .filter(|_| !is_disabled(world, entity));
    let course = motion.map(|motion| Course {
        velocity: motion.velocity_at(now).into(),
        from: micros(now),
        until: motion.end().map(micros),
    });
    let position = match motion {
        Some(motion) if !is_finite => motion.position_at(now),
        _ => at.position(),
    };
    Some(Stored { position: position.into(), course, pose })
}

pub(crate) fn register<P: Position>(app: &mut App) {
    type NotDeadReckoned = Or<(Without<Motion>, With<Disabled>)>;
    let index = built_in::add::<
        Stored,
        Or<(Changed<Motion>, Changed<Pose>, Added<Disabled>, (Changed<P>, NotDeadReckoned))>,
        P,
    >(
        app,
        names::POSITION,
        |world, entity, _| capture::<P>(world, entity),
        |world, entity, Stored { position, course, pose }, _, context| {
            // A new segment would have been stored, so this one held until the last checkpoint.
            let travelled = course.map_or(Vec3::ZERO, |Course { velocity, from, until }| {
                let until = micros(context.time).min(until.unwrap_or(u64::MAX));
                Vec3::from(velocity)
                    * Duration::from_micros(until.saturating_sub(from)).as_secs_f32()
            });
            let mut at = P::default();
            at.set_position(Vec3::from(position) + travelled);
            if let Some((transform, (rotation, scale))) =
                (&mut at as &mut dyn Any).downcast_mut::<Transform>().zip(pose)
            {
                transform.rotation = Quat::from_array(rotation);
                transform.scale = scale.into();
            }
            insert(world, entity, at);
        },
    );
    app.insert_resource(Positions {
        index,
        written_since: written_since::<P>,
        capture_own: capture_own::<P>,
    });
}

/// The functions that depend on the game's position type.
#[derive(Resource, Clone, Copy)]
struct Positions {
    index: usize,
    written_since: fn(&mut World, Tick) -> Vec<Entity>,
    capture_own: fn(&World, Entity) -> Option<Stored>,
}

fn written_since<P: Position>(world: &mut World, since: Tick) -> Vec<Entity> {
    let now = world.change_tick();
    let mut all = world.query_filtered::<(Entity, Ref<P>), With<Persistent>>();
    all.iter(world)
        .filter(|(_, at)| at.last_changed().is_newer_than(since, now))
        .map(|(entity, _)| entity)
        .collect()
}

/// Marks the positions written after `since` as dirty. A checkpoint in the middle of a frame needs this,
/// because segments do not show those writes yet.
pub(crate) fn mark_written_since(world: &mut World, since: Tick) {
    let Some(&Positions { index, written_since, .. }) = world.get_resource() else { return };
    let written = written_since(world, since);
    world.resource_mut::<Changes>().dirty.extend(written.into_iter().map(|entity| (entity, index)));
}

/// Whether a stored position is of something that was moving. It comes back at rest, and so must be
/// stored anew, or the next recovery would move it on again.
pub(crate) fn was_moving(body: &[u8]) -> bool {
    format::decode::<Stored>(body).is_ok_and(|stored| stored.course.is_some())
}
