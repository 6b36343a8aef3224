//! Blends corrections out on screen. Only `GlobalTransform` ever keeps the blended position.

use std::time::Duration;

use ambit_core::motion::Segment;
use bevy::prelude::*;

use crate::AmbitSettings;

/// An offset shorter than this, in world units, is below what quantisation already loses.
const NEGLIGIBLE: f32 = 0.001;

#[derive(Component, Default)]
pub(super) struct Smoothing {
    segment: Segment,
    /// From the true position to the one drawn.
    offset: Vec3,
    /// False until the entity has been drawn since it appeared or teleported.
    drawn: bool,
    /// The true translation, while the `Transform` holds the one to draw.
    true_position: Option<Vec3>,
}

impl Smoothing {
    /// Takes a new segment, and keeps the entity where it was last drawn.
    pub fn correct(&mut self, segment: Segment, last_drawn: Duration) {
        self.drawn &= !segment.teleported_since(&self.segment);
        if self.drawn {
            self.offset += self.segment.position_at(last_drawn) - segment.position_at(last_drawn);
        }
        self.segment = segment;
    }

    /// Takes a segment that only describes what is already drawn.
    pub fn accept(&mut self, segment: Segment) {
        self.segment = segment;
    }
}

pub(super) fn add_offsets(
    mut entities: Query<(&mut Smoothing, &mut Transform)>,
    settings: Res<AmbitSettings>,
    time: Res<Time<Real>>,
) {
    let half_life = settings.correction_half_life.as_secs_f32();
    let kept = if half_life > 0.0 { 0.5_f32.powf(time.delta_secs() / half_life) } else { 0.0 };
    for (mut smoothing, mut transform) in &mut entities {
        let drawn = std::mem::replace(&mut smoothing.drawn, true);
        if smoothing.offset == Vec3::ZERO {
            continue;
        }
        let offset = smoothing.offset * kept;
        smoothing.offset = if drawn && offset.length() > NEGLIGIBLE { offset } else { Vec3::ZERO };
        smoothing.true_position = Some(transform.translation);
        // Written even when it has just reached zero, so that `GlobalTransform` catches up.
        transform.translation += smoothing.offset;
    }
}

pub(super) fn remove_offsets(mut entities: Query<(&mut Smoothing, &mut Transform)>) {
    for (mut smoothing, mut transform) in &mut entities {
        if let Some(position) = smoothing.bypass_change_detection().true_position.take() {
            transform.bypass_change_detection().translation = position;
        }
    }
}
