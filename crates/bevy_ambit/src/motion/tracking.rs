//! Keeps an entity's `Motion` and its position in step, whichever of them the game writes.

use ambit_core::motion::{Inference, Segment, in_range};
use bevy::prelude::*;

use super::{
    MotionSystems,
    inference::infer_motion,
    pose::{PoseTrack, first_pose},
    segment::{Motion, NotReckoned},
    smoothing::Smoothing,
    track::{Cadence, Driver, MayGlide, Track},
};
use crate::{
    replication::{
        components::{MasterRow, WrittenBy},
        position::{Position, PositionType},
        server::changes::ChangeDetection,
    },
    shared::{clock::WorldClock, disabling::DisablingAppExt, ids::Owned, registry::Registry},
};

/// From now on this app's systems move the entity, and if none does, it stops where it is.
pub(crate) fn hand_to_systems(mut entity: EntityWorldMut) {
    let position = (entity.resource::<PositionType>().get)(entity.world(), entity.id());
    if let (Some(position), Some(motion)) = (position, entity.get::<Motion>()) {
        let since = entity.resource::<WorldClock>().frame_start();
        let inference = Inference::new(position, motion.velocity_at(since).length(), since);
        let driver = Driver::Systems { cadence: Cadence::Unknown, inference: Some(inference) };
        entity.insert(Track::new(position, driver));
    }
}

/// The entity goes on along its segment, until another comes or a system moves it.
pub(crate) fn coast(mut entity: EntityWorldMut) {
    if let Some(mut track) =
        entity.get_mut::<Track>().filter(|track| matches!(track.driver, Driver::Systems { .. }))
    {
        track.driver = Driver::Segment;
        let id = entity.id();
        MayGlide::set(&mut entity.into_world_mut().into(), id);
    }
}

/// Makes this server the one that moves an entity which has just become a master here.
#[cfg(feature = "sharding")]
pub(crate) fn resume_motion(mut entity: EntityWorldMut, is_moved_by_systems: bool) {
    let position = (entity.resource::<PositionType>().get)(entity.world(), entity.id());
    match position.filter(|_| entity.contains::<Motion>()) {
        Some(_) if is_moved_by_systems => hand_to_systems(entity),
        Some(position) => _ = entity.insert(Track::new(position, Driver::Segment)),
        None => {}
    }
}

/// Whether systems move the entity, so that its segment is only a guess.
#[cfg(feature = "sharding")]
pub(crate) fn is_moved_by_systems(world: &World, entity: Entity) -> bool {
    world.get::<Track>(entity).is_some_and(|track| matches!(track.driver, Driver::Systems { .. }))
}

/// Whether a master's `T` is granted to a remote client, which writes it in that client's own time.
pub(super) fn is_written_by_client<T: 'static>(
    writer: Option<&WrittenBy>,
    is_granted_here: bool,
    registry: &Registry,
) -> bool {
    let Some(writer) = writer.filter(|_| !is_granted_here) else { return false };
    let written = registry.kind_of::<T>();
    writer.kinds.iter().any(|kind| Some(*kind) == written)
}

/// Makes a granted replica an ordinary one again, or a master a replica.
pub(crate) fn stop_inferring(mut entity: EntityWorldMut) {
    entity.remove::<(Track, MayGlide, PoseTrack)>();
}

pub(super) fn track_position<P: Position>(app: &mut App) {
    app.add_observer_for_all(reparent::<Insert>)
        .add_observer_for_all(reparent::<Remove>)
        .add_observer_for_all(stop_tracking::<P>)
        .add_observer(start_tracking::<P>)
        .add_systems(
            ChangeDetection,
            (start_late::<P>, infer_motion::<P>).chain().in_set(MotionSystems::Infer),
        );
}

type Untracked = (With<Owned>, Without<Track>);

/// Starts from the entity's position, unless an action has spawned it with a segment.
fn begin<P: Position>(mut entity: EntityWorldMut) {
    let position = entity.get::<P>().map(P::position).filter(|position| in_range(*position));
    let Some(position) =
        position.filter(|_| entity.contains::<Owned>() && !entity.contains::<Track>())
    else {
        return;
    };
    if entity.contains::<Motion>() {
        entity.insert(Track::new(position, Driver::Segment));
    } else {
        let motion = Motion(Segment::default().through(
            position,
            Vec3::ZERO,
            entity.resource::<WorldClock>().now(),
        ));
        let tracked = (motion, Track::new(position, Driver::Starting));
        match first_pose(&entity) {
            Some(pose) => entity.insert((tracked, pose)),
            None => entity.insert(tracked),
        };
    }
}

fn start_tracking<P: Position>(
    add: On<Add, (MasterRow, P)>,
    masters: Query<(), (With<P>, Untracked)>,
    mut commands: Commands,
) {
    if masters.contains(add.entity) {
        commands.entity(add.entity).queue_silenced(begin::<P>);
    }
}

/// For masters that were spawned at a bad position, or before motion was registered.
fn start_late<P: Position>(masters: Query<Entity, (With<P>, Untracked)>, mut commands: Commands) {
    for entity in &masters {
        commands.entity(entity).queue_silenced(begin::<P>);
    }
}

fn reparent<E: EntityEvent>(
    event: On<E, ChildOf>,
    mut masters: Query<&mut Track, With<MasterRow>>,
) {
    if let Ok(mut track) = masters.get_mut(event.event_target()) {
        track.driver = Driver::Reparented;
    }
}

fn stop_tracking<P: Position>(
    remove: On<Remove, (MasterRow, P, Motion)>,
    tracked: Query<(), With<Track>>,
    mut commands: Commands,
) {
    if remove.trigger().new_archetype.is_some() && tracked.contains(remove.entity) {
        commands.entity(remove.entity).try_remove::<(Motion, Track, MayGlide, Smoothing)>();
    }
}

/// On a server, the entity's motion if that alone moves it, as it does a glide or another server's master.
pub(crate) fn followed_motion(world: &World, entity: Entity) -> Option<&Motion> {
    let position = (world.resource::<PositionType>().get)(world, entity)?;
    let is_followed =
        world.get::<Track>(entity).is_none_or(|track| track.follows_segment(position));
    world.get::<Motion>(entity).filter(|_| is_followed)
}

/// If a system has moved the entity since changes were last detected, a segment from where it is.
pub(crate) fn unseen_move(world: &World, entity: Entity) -> Option<Motion> {
    let position = (world.resource::<PositionType>().get)(world, entity)?;
    let has_moved = match world.get::<Track>(entity) {
        Some(track) => track.position != position,
        None => world.get::<NotReckoned>(entity).is_some(),
    };
    let motion = has_moved.then(|| world.get::<Motion>(entity))??;
    let now = world.resource::<WorldClock>().now();
    motion.through(position, motion.game_velocity_at(now), now).ok()
}

/// The motion that stops a master where it is. `None` if it is at rest already.
#[cfg(feature = "durability")]
pub fn halted(world: &World, entity: Entity) -> Option<Motion> {
    let now = world.resource::<WorldClock>().now();
    let motion = unseen_move(world, entity).or_else(|| world.get::<Motion>(entity).copied())?;
    let is_moving = motion.game_velocity_at(now) != Vec3::ZERO;
    motion.through(motion.position_at(now), Vec3::ZERO, now).ok().filter(|_| is_moving)
}
