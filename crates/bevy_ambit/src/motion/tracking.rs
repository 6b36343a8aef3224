//! Keeps a master's `Motion` and `Transform` in step, whichever of them the game writes.

use std::time::Duration;

use ambit_core::motion::{Inference, Segment, in_range};
use bevy::prelude::*;

use super::{Motion, Smoothing};
use crate::{
    AmbitSettings, Owned, WorldClock,
    server::{ChangeDetection, DetectionSystems, Pass},
};

/// Rounding alone puts an origin up to 0.007 units out.
const LEAST_TOLERANCE: f32 = 0.01;

#[derive(Component)]
pub(super) struct Track {
    /// The translation as Ambit last saw or set it. Any other was set by the game.
    position: Vec3,
    driver: Driver,
}

enum Driver {
    /// The first segment is being inserted, and must not round the game's own position.
    Starting,
    Resting,
    /// The `Transform` follows an exact segment.
    Segment,
    /// Systems move the `Transform`, in each fixed tick or in each frame.
    Systems {
        fixed: bool,
        inference: Inference,
    },
}

impl Track {
    /// Takes a newly inserted segment. Returns whether the `Transform` should go to `position`.
    pub fn follow_segment(&mut self, position: Vec3) -> bool {
        let follows = !matches!(self.driver, Driver::Starting);
        if follows {
            *self = Self { position, driver: Driver::Segment };
        } else {
            self.driver = Driver::Resting;
        }
        follows
    }

    /// Where an exact segment puts the entity, unless the game has moved it since the last time.
    pub fn reckon(&mut self, motion: &Motion, translation: Vec3, now: Duration) -> Option<Vec3> {
        if !matches!(self.driver, Driver::Segment) || translation != self.position {
            return None;
        }
        if motion.velocity_at(now) == Vec3::ZERO {
            self.driver = Driver::Resting;
        }
        self.position = motion.position_at(now);
        Some(self.position)
    }
}

pub(crate) fn track_masters(app: &mut App) {
    app.add_observer(start_tracking).add_observer(stop_tracking).add_systems(
        ChangeDetection,
        (start_late, infer_motion).chain().in_set(DetectionSystems::InferMotion),
    );
}

type Untracked = (With<Owned>, Without<Track>);

fn first_segment(position: Vec3, now: Duration) -> Option<(Motion, Track)> {
    in_range(position).then(|| {
        let motion = Motion(Segment::default().through(position, Vec3::ZERO, now));
        (motion, Track { position, driver: Driver::Starting })
    })
}

fn start_tracking(
    add: On<Add, (Owned, Transform)>,
    masters: Query<&Transform, Untracked>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    let transform = masters.get(add.entity).ok();
    if let Some(first) = transform.and_then(|at| first_segment(at.translation, clock.now())) {
        commands.entity(add.entity).try_insert(first);
    }
}

/// For masters that were spawned at a bad position, or before motion was registered.
fn start_late(
    masters: Query<(Entity, &Transform), Untracked>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    for (entity, transform) in &masters {
        if let Some(first) = first_segment(transform.translation, clock.now()) {
            commands.entity(entity).try_insert(first);
        }
    }
}

fn stop_tracking(
    remove: On<Remove, (Owned, Transform, Motion)>,
    tracked: Query<(), With<Track>>,
    mut commands: Commands,
) {
    if tracked.contains(remove.entity) {
        commands.entity(remove.entity).try_remove::<(Motion, Track, Smoothing)>();
    }
}

fn infer_motion(
    mut masters: Query<(&Transform, &mut Motion, &mut Track, &mut Smoothing)>,
    pass: Res<Pass>,
    settings: Res<AmbitSettings>,
    time: Res<Time<Virtual>>,
) {
    let tolerance = settings.motion_tolerance.max(LEAST_TOLERANCE);
    let ticks_stopped = time.effective_speed() == 0.0;
    for (transform, mut motion, mut track, mut smoothing) in &mut masters {
        let position =
            Some(transform.translation).filter(|at| in_range(*at)).unwrap_or(track.position);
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
