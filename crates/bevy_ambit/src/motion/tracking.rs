//! Keeps an entity's `Motion` and its position in step, whichever of them the game writes.

use ambit_core::motion::{Inference, Segment, in_range};
use bevy::prelude::*;

use super::{Motion, Position, Positions, Smoothing};
use crate::{
    AmbitSettings, WorldClock,
    border::Foreign,
    components::Filed,
    server::{Awake, ChangeDetection, DetectionSystems, Pass},
};

/// Rounding alone puts an origin up to 0.007 units out.
const LEAST_TOLERANCE: f32 = 0.01;

#[derive(Component)]
pub(super) struct Track {
    /// The position as Ambit last saw or set it. Any other was set by the game.
    position: Vec3,
    driver: Driver,
}

enum Driver {
    /// The first segment is being inserted, and must not round the game's own position.
    Starting,
    Resting,
    /// Its parent has changed, so its position is in another frame of reference.
    Reparented,
    /// The position follows an exact segment.
    Segment,
    /// Systems move it, in each fixed tick or in each frame.
    Systems {
        fixed: bool,
        inference: Inference,
    },
}

impl Track {
    pub fn following_segment(position: Vec3) -> Self {
        Self { position, driver: Driver::Segment }
    }

    /// Whether a newly inserted segment is the one made from the entity's own position.
    pub fn takes_first_segment(&mut self) -> bool {
        let first = matches!(self.driver, Driver::Starting);
        if first {
            self.driver = Driver::Resting;
        }
        first
    }

    /// Whether a segment moves the entity, and the game has not moved it since the last time.
    pub fn follows_segment(&self, position: Vec3) -> bool {
        matches!(self.driver, Driver::Segment) && position == self.position
    }

    pub fn reckoned(&mut self, position: Vec3, goes_on: bool) {
        *self = Self { position, driver: if goes_on { Driver::Segment } else { Driver::Resting } };
    }
}

/// From now on this app's systems move the entity, and if none does, it stops where it is.
pub(crate) fn hand_to_systems(mut entity: EntityWorldMut) {
    let position = (entity.resource::<Positions>().get)(entity.world(), entity.id());
    if let (Some(position), Some(motion)) = (position, entity.get::<Motion>()) {
        let since = entity.resource::<WorldClock>().frame_start();
        let inference = Inference::new(position, motion.velocity_at(since).length(), since);
        entity.insert(Track { position, driver: Driver::Systems { fixed: false, inference } });
    }
}

/// The entity goes on along its segment, until another comes or a system moves it.
pub(crate) fn coast(mut entity: EntityWorldMut) {
    if let Some(mut track) =
        entity.get_mut::<Track>().filter(|track| matches!(track.driver, Driver::Systems { .. }))
    {
        track.driver = Driver::Segment;
    }
}

/// Makes this server the one that moves an entity which has just become a master here.
pub(crate) fn take_over(mut entity: EntityWorldMut, is_moved_by_systems: bool) {
    let position = (entity.resource::<Positions>().get)(entity.world(), entity.id());
    match position.filter(|_| entity.contains::<Motion>()) {
        Some(_) if is_moved_by_systems => hand_to_systems(entity),
        Some(position) => _ = entity.insert(Track::following_segment(position)),
        None => {}
    }
}

/// Whether systems move the entity, so that its segment is only a guess.
pub(crate) fn is_moved_by_systems(world: &World, entity: Entity) -> bool {
    world.get::<Track>(entity).is_some_and(|track| matches!(track.driver, Driver::Systems { .. }))
}

/// Makes a granted replica an ordinary one again, or a master a replica.
pub(crate) fn stop_inferring(mut entity: EntityWorldMut) {
    entity.remove::<Track>();
}

pub(super) fn track<P: Position>(app: &mut App) {
    app.add_observer(reparent::<Insert>)
        .add_observer(reparent::<Remove>)
        .add_observer(start_tracking::<P>)
        .add_observer(stop_tracking::<P>)
        .add_systems(
            ChangeDetection,
            (start_late::<P>, infer_motion::<P>).chain().in_set(DetectionSystems::InferMotion),
        );
}

type Untracked = (With<Filed>, Without<Foreign>, Without<Track>);

/// Starts from the entity's position, unless an action has spawned it with a segment.
fn begin<P: Position>(mut entity: EntityWorldMut) {
    let position = entity.get::<P>().map(P::position).filter(|position| in_range(*position));
    let Some(position) = position.filter(|_| {
        entity.contains::<Filed>() && !entity.contains::<Foreign>() && !entity.contains::<Track>()
    }) else {
        return;
    };
    if entity.contains::<Motion>() {
        entity.insert(Track::following_segment(position));
    } else {
        let motion = Motion(Segment::default().through(
            position,
            Vec3::ZERO,
            entity.resource::<WorldClock>().now(),
        ));
        entity.insert((motion, Track { position, driver: Driver::Starting }));
    }
}

fn start_tracking<P: Position>(
    add: On<Add, (Filed, P)>,
    masters: Query<(), (With<P>, Untracked)>,
    mut commands: Commands,
) {
    if masters.contains(add.entity) {
        commands.entity(add.entity).queue_silenced(begin::<P>);
    }
}

/// For masters that were spawned at a bad position, or before motion was registered.
fn start_late<P: Position>(masters: Query<Entity, (With<P>, Untracked)>, mut commands: Commands) {
    masters.iter().for_each(|entity| _ = commands.entity(entity).queue_silenced(begin::<P>));
}

fn reparent<E: EntityEvent>(event: On<E, ChildOf>, mut masters: Query<&mut Track, With<Filed>>) {
    masters
        .get_mut(event.event_target())
        .into_iter()
        .for_each(|mut track| track.driver = Driver::Reparented);
}

fn stop_tracking<P: Position>(
    remove: On<Remove, (Filed, P, Motion)>,
    tracked: Query<(), With<Track>>,
    mut commands: Commands,
) {
    if tracked.contains(remove.entity) {
        commands.entity(remove.entity).try_remove::<(Motion, Track, Smoothing)>();
    }
}

fn infer_motion<P: Position>(
    mut masters: Query<(&P, &mut Motion, &mut Track, &mut Smoothing), Awake>,
    pass: Res<Pass>,
    settings: Res<AmbitSettings>,
    time: Res<Time<Virtual>>,
) {
    let tolerance = settings.motion_tolerance.max(LEAST_TOLERANCE);
    let ticks_stopped = time.effective_speed() == 0.0;
    for (at, mut motion, mut track, mut smoothing) in &mut masters {
        let position = Some(at.position()).filter(|at| in_range(*at)).unwrap_or(track.position);
        if matches!(track.driver, Driver::Reparented) {
            motion.0 = motion.0.teleport(position, pass.until);
            smoothing.accept(motion.0);
            *track = Track { position, driver: Driver::Resting };
        }
        let moved = position != track.position;
        let mut inference = match track.driver {
            // Standing still for a frame is no stop for what moves in ticks, nor the reverse.
            Driver::Systems { fixed, inference }
                if moved || fixed == pass.fixed || ticks_stopped =>
            {
                inference
            }
            _ if moved => {
                Inference::new(track.position, motion.velocity_at(pass.from).length(), pass.from)
            }
            _ => continue,
        };
        if let Some(segment) = inference.observe(&motion.0, position, pass.until, tolerance) {
            motion.0 = segment;
            smoothing.accept(segment);
        }
        let rests = !moved && motion.velocity_at(pass.until) == Vec3::ZERO;
        let driver =
            if rests { Driver::Resting } else { Driver::Systems { fixed: pass.fixed, inference } };
        *track = Track { position, driver };
    }
}

/// If a system has moved the entity since changes were last detected, a segment from where it is.
pub(crate) fn unseen_move(world: &World, entity: Entity) -> Option<Motion> {
    let position = (world.resource::<Positions>().get)(world, entity)?;
    let motion = world
        .get::<Motion>(entity)
        .filter(|_| world.get::<Track>(entity).is_some_and(|track| track.position != position))?;
    let now = world.resource::<WorldClock>().now();
    motion.through(position, motion.velocity_at(now), now).ok()
}
