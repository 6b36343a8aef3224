//! An entity's straight segment of motion, and moving it along that.

use std::time::Duration;

use ambit_core::{
    motion::{Segment, in_range},
    rejection::Rejection,
};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};

use super::{
    smoothing::Smoothing,
    track::{Driver, MayGlide, Track},
};
use crate::{
    replication::{
        position::{Position, PositionType},
        server::sleep::Awake,
    },
    shared::{clock::WorldClock, error::AmbitError},
};

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::prelude::EntityCommands<'_> {}
}

/// An entity's current straight segment of motion, in [world time](WorldClock).
///
/// With [`replicate_motion`](crate::AmbitAppExt::replicate_motion), Ambit keeps one on every master
/// that has a position, and on its replicas. When systems change the position, Ambit infers
/// the segment. When an action calls [`Txn::glide`](crate::Txn::glide), the segment is exact, and
/// Ambit moves the position along it until a system moves it again. To set one from a system,
/// insert it; assigning through `&mut Motion` moves nothing.
///
/// It follows the pause and the speed of the server's `Time<Virtual>`. Each change of those gives a
/// moving entity a new segment, so what its methods say of the future holds until the next change.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Reflect)]
#[reflect(Component)]
#[require(Smoothing)]
#[component(clone_behavior = Ignore, on_insert = follow_new_segment)]
pub struct Motion(pub(crate) Segment);

impl Motion {
    /// Where the entity is at `time`: at the origin before the start, and at rest after the end.
    pub fn position_at(&self, time: Duration) -> Vec3 {
        self.0.position_at(time)
    }

    /// The velocity at `time`, in units a second of world time. It is zero while the server is
    /// paused, and after the end.
    pub fn velocity_at(&self, time: Duration) -> Vec3 {
        self.0.velocity_at(time)
    }

    /// The velocity at `time` as [`Txn::glide`](crate::Txn::glide) and [`through`](Self::through)
    /// take it, in units a second of the server's `Time<Virtual>`. A pause or a change of speed
    /// leaves it the same.
    pub fn game_velocity_at(&self, time: Duration) -> Vec3 {
        self.0.game_velocity_at(time)
    }

    /// When a moving entity comes to rest, if that is known. During a pause it is not.
    pub fn end(&self) -> Option<Duration> {
        self.0.end()
    }

    /// A segment to follow this one, which passes through `position` at `time` and does not end.
    /// It is for correcting a [`ClientWrite`](crate::ClientWrite), or for a system to insert.
    /// `velocity` is in [game time](Self::game_velocity_at).
    pub fn through(
        &self,
        position: Vec3,
        velocity: Vec3,
        time: Duration,
    ) -> Result<Self, Rejection> {
        let finite = in_range(position) && in_range(velocity);
        finite.then(|| Self(self.0.through(position, velocity, time))).ok_or(Rejection::NotFinite)
    }
}

/// A higher layer places this replica. Its `Motion` and `Pose` stay current, and move nothing.
#[derive(Component)]
#[component(clone_behavior = Ignore)]
pub(crate) struct NotReckoned;

/// Commands for replicated entities.
pub trait AmbitEntityCommands: sealed::Sealed {
    /// Puts a master at `position`. Replicas jump there in the next round, whatever their bounds,
    /// and are never drawn in between. A position that a system sets far away is not blended either,
    /// but waits for the bounds. In [`Simulate`](crate::ticks::Simulate), it moves a predicted replica too.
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
                let motion = Motion(segment.teleport(position, now));
                if entity.contains::<NotReckoned>() {
                    // A prediction, which must be rounded as its master's position will be.
                    let (id, set) = (entity.id(), entity.resource::<PositionType>().set);
                    entity.world_scope(|world| set(&mut world.into(), id, motion.position_at(now)));
                } else {
                    entity.insert(motion);
                }
            } else {
                let (id, set) = (entity.id(), entity.resource::<PositionType>().set);
                entity.world_scope(|world| set(&mut world.into(), id, position));
            }
        })
    }
}

/// Moves the entity at once, so that an action shows in the frame that makes it.
fn follow_new_segment(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    let clock = world.resource::<WorldClock>();
    let (now, last_drawn) = (clock.now(), clock.frame_start());
    let Some(&Motion(segment)) = world.get(entity) else { return };
    let is_reckoned = world.get::<NotReckoned>(entity).is_none();
    match world.get_mut::<Smoothing>(entity) {
        Some(mut smoothing) if is_reckoned => smoothing.correct(segment, last_drawn),
        Some(mut smoothing) => return smoothing.accept(segment),
        None => {}
    }
    if world.get_mut::<Track>(entity).is_some_and(|mut track| track.takes_first_segment()) {
        return;
    }
    let positions = *world.resource::<PositionType>();
    (positions.set)(&mut world, entity, segment.position_at(now));
    if let Some(position) = (positions.get)(&world, entity)
        && let Some(mut track) = world.get_mut::<Track>(entity)
    {
        *track = Track::new(position, Driver::Segment);
        MayGlide::set(&mut world, entity);
    }
}

pub(super) fn dead_reckon<P: Position>(
    mut movers: Query<
        (&Motion, &mut P, Option<(&mut Track, &mut MayGlide)>),
        (Awake, Without<NotReckoned>),
    >,
    clock: Res<WorldClock>,
) {
    movers.iter_mut().for_each(|(motion, mut at, mut tracking)| {
        if let Some((track, may_glide)) = &mut tracking {
            if !may_glide.0 {
                return;
            }
            if !track.follows_segment(at.position()) {
                may_glide.0 = track.is_gliding();
                return;
            }
        }
        let position = motion.position_at(clock.now());
        if at.position() != position {
            at.set_position(position);
        }
        if let Some((mut track, _)) = tracking {
            track.reckoned(at.position(), motion.game_velocity_at(clock.now()) != Vec3::ZERO);
        }
    });
}
