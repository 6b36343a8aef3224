//! Dead reckoning: positions travel as segments, and each side derives `Transform` from them.

mod smoothing;
mod tracking;

use std::time::Duration;

use ambit_core::motion::{Segment, in_range};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
    transform::TransformSystems,
};

pub(crate) use self::tracking::track_masters;
use self::{smoothing::Smoothing, tracking::Track};
use crate::{AmbitError, AmbitSystems, WorldClock, playing};

/// A component that holds a position. Only `Transform` is one.
pub trait Position: Component + sealed::Sealed {}

impl Position for Transform {}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::prelude::Transform {}
    impl Sealed for bevy::prelude::EntityCommands<'_> {}
}

/// An entity's current straight segment of motion, in [world time](WorldClock).
///
/// With [`replicate_motion`](crate::AmbitAppExt::replicate_motion), Ambit keeps one on every master
/// that has a `Transform`, and on its replicas. When systems move the `Transform`, Ambit infers
/// the segment. When an action calls [`Txn::glide`](crate::Txn::glide), the segment is exact, and
/// Ambit moves the `Transform` along it until a system moves it again.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq)]
#[require(Transform, Smoothing)]
#[component(clone_behavior = Ignore, on_insert = follow_new_segment)]
pub struct Motion(pub(crate) Segment);

impl Motion {
    /// Where the entity is at `time`: at the origin before the start, and at rest after the end.
    pub fn position_at(&self, time: Duration) -> Vec3 {
        self.0.position_at(time)
    }

    /// The velocity at `time`, in units a second. It is zero after the end.
    pub fn velocity_at(&self, time: Duration) -> Vec3 {
        self.0.velocity_at(time)
    }

    /// When a moving entity comes to rest, if that is known.
    pub fn end(&self) -> Option<Duration> {
        self.0.end()
    }
}

/// Commands for replicated entities.
pub trait AmbitEntityCommands: sealed::Sealed {
    /// Puts a master at `position`. Replicas jump there in the next round, whatever their bounds,
    /// and are never drawn in between. Setting the `Transform` instead would blend them there.
    fn teleport(&mut self, position: Vec3) -> &mut Self;
}

impl AmbitEntityCommands for EntityCommands<'_> {
    fn teleport(&mut self, position: Vec3) -> &mut Self {
        self.queue(move |mut entity: EntityWorldMut| {
            if !in_range(position) {
                let error = AmbitError::BadPosition { entity: entity.id() };
                entity.world_scope(|world| error.report(world));
            } else if let Some(Motion(segment)) = entity.get().copied() {
                let now = entity.resource::<WorldClock>().now();
                entity.insert(Motion(segment.teleport(position, now)));
            } else {
                entity.entry::<Transform>().or_default().get_mut().translation = position;
            }
        })
    }
}

pub(crate) struct MotionPlugin;

impl Plugin for MotionPlugin {
    fn build(&self, app: &mut App) {
        app.add_systems(PreUpdate, dead_reckon.in_set(AmbitSystems::DeadReckon)).add_systems(
            PostUpdate,
            (
                smoothing::add_offsets.run_if(playing).in_set(AmbitSystems::Smooth),
                smoothing::remove_offsets.after(TransformSystems::Propagate),
            ),
        );
    }
}

/// Moves the entity at once, so that an action shows in the frame that makes it.
fn follow_new_segment(mut world: DeferredWorld, context: HookContext) {
    let clock = world.resource::<WorldClock>();
    let (now, last_drawn) = (clock.now(), clock.frame_start());
    let mut entity = world.entity_mut(context.entity);
    let Some(&Motion(segment)) = entity.get() else { return };
    if let Some(mut smoothing) = entity.get_mut::<Smoothing>() {
        smoothing.correct(segment, last_drawn);
    }
    let position = segment.position_at(now);
    if entity.get_mut::<Track>().is_none_or(|mut track| track.follow_segment(position))
        && let Some(mut transform) = entity.get_mut::<Transform>()
    {
        transform.translation = position;
    }
}

fn dead_reckon(
    mut movers: Query<(&Motion, &mut Transform, Option<&mut Track>)>,
    clock: Res<WorldClock>,
) {
    for (motion, transform, track) in &mut movers {
        let mut translation = transform.map_unchanged(|transform| &mut transform.translation);
        let position = match track {
            Some(mut track) => track.reckon(motion, *translation, clock.now()),
            None => Some(motion.position_at(clock.now())),
        };
        if let Some(position) = position {
            translation.set_if_neq(position);
        }
    }
}
