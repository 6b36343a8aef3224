//! Blends corrections out on screen. Only `GlobalTransform` ever keeps the blended position.

use std::time::Duration;

use ambit_core::motion::Segment;
use bevy::prelude::*;

use crate::{replication::position::Position, shared::settings::AmbitSettings};

/// An offset shorter than this, in world units, is below what quantisation already loses.
const NEGLIGIBLE: f32 = 0.001;

#[derive(Component, Default)]
pub(crate) struct Smoothing {
    segment: Segment,
    /// From the true position to the one drawn.
    offset: Vec3,
    /// False until the entity has been drawn since it appeared or jumped.
    drawn: bool,
    /// The true position, while the component holds the one to draw.
    true_position: Option<Vec3>,
}

impl Smoothing {
    /// Takes a new segment, and keeps the entity where it was last drawn.
    pub fn correct(&mut self, segment: Segment, last_drawn: Duration) {
        self.drawn &= !segment.jumped_since(&self.segment);
        if self.drawn {
            self.offset += self.segment.position_at(last_drawn) - segment.position_at(last_drawn);
        }
        self.segment = segment;
    }

    /// Keeps the entity where it was drawn, although it has been moved back by `offset`.
    pub fn add_offset(&mut self, offset: Vec3) {
        self.offset += offset;
    }

    /// Draws the entity in its true place at once.
    pub fn jump(&mut self) {
        self.drawn = false;
    }

    /// Whether the entity is about to be drawn in a new place, with nothing to blend from.
    pub fn has_jumped(&self) -> bool {
        !self.drawn
    }

    /// Takes a segment that only describes what is already drawn.
    pub fn accept(&mut self, segment: Segment) {
        self.segment = segment;
    }
}

pub(super) fn add_offsets<P: Position>(
    mut entities: Query<(&mut Smoothing, &mut P)>,
    settings: Res<AmbitSettings>,
    time: Res<Time<Real>>,
) {
    let half_life = settings.correction_half_life.as_secs_f32();
    let kept = if half_life > 0.0 { 0.5_f32.powf(time.delta_secs() / half_life) } else { 0.0 };
    for (mut smoothing, mut at) in &mut entities {
        let drawn = std::mem::replace(&mut smoothing.drawn, true);
        if smoothing.offset == Vec3::ZERO {
            continue;
        }
        let offset = smoothing.offset * kept;
        smoothing.offset = if drawn && offset.length() > NEGLIGIBLE { offset } else { Vec3::ZERO };
        let position = *smoothing.true_position.insert(at.position());
        // Written even when it has just reached zero, so that `GlobalTransform` catches up.
        at.set_position(position + smoothing.offset);
    }
}

pub(super) fn remove_offsets<P: Position>(mut entities: Query<(&mut Smoothing, &mut P)>) {
    for (mut smoothing, mut at) in &mut entities {
        if let Some(position) = smoothing.bypass_change_detection().true_position.take() {
            at.bypass_change_detection().set_position(position);
        }
    }
}
