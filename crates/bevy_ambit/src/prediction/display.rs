//! Draws simulated entities between their last two ticks, and blends corrections out. Only `GlobalTransform` keeps
//! the result.

use ambit_core::tick::is_jump;
use bevy::{ecs::entity::EntityHashMap, prelude::*};

use super::{
    placement::{Placed, blend, placement, set_placement},
    simulate::Simulated,
};
use crate::{
    interpolation::pose::{BlendPoses, RestorePoses},
    motion::{Restore, SmoothPositions, smoothing::Smoothing},
    shared::{role::playing, schedule::AmbitSystems, settings::AmbitSettings},
};

/// A smaller turn than this, in radians, cannot be seen.
const NEGLIGIBLE_TURN: f32 = 0.001;

/// How one tick has moved an entity.
#[derive(Clone, Copy)]
struct Step {
    from: Transform,
    to: Transform,
    is_jump: bool,
}

#[derive(Resource, Default)]
pub(super) struct Display {
    /// The part of a tick that has passed since the last one.
    pub overstep: f32,
    before_tick: Vec<(Entity, Placed)>,
    /// Of the entities that the last tick has moved.
    steps: EntityHashMap<Step>,
    /// The longest step that each entity has kept up for two ticks. A start from rest is a jump only if it is far longer.
    usual_steps: EntityHashMap<f32>,
    /// From each corrected entity's true rotation to the one drawn.
    turns: EntityHashMap<Quat>,
    /// The true placements, while the entities hold the ones to draw.
    truths: Vec<(Entity, Transform)>,
}

/// Puts the placements to draw in place of the true ones.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct DrawBetweenTicks;

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<Display>().add_systems(
        PostUpdate,
        (
            draw.run_if(playing)
                .after(SmoothPositions)
                .after(BlendPoses)
                .in_set(DrawBetweenTicks)
                .in_set(AmbitSystems::Smooth),
            restore
                .run_if(playing)
                .after(AmbitSystems::Smooth)
                .after(TransformSystems::Propagate)
                .before(RestorePoses)
                .before(Restore),
        ),
    );
}

pub(super) fn begin_step(
    mut params: ParamSet<((&World, Query<Entity, With<Simulated>>), ResMut<Display>)>,
) {
    let (world, simulated) = params.p0();
    let placed =
        simulated.iter().filter_map(|entity| Some((entity, Placed::of(world, entity)?))).collect();
    params.p1().before_tick = placed;
}

pub(super) fn end_step(mut params: ParamSet<(&World, ResMut<Display>)>) {
    let world = params.p0();
    let display = world.resource::<Display>();
    let length = |step: &Step| step.from.translation.distance(step.to.translation);
    let step_of = |&(entity, before): &(Entity, Placed)| {
        let to = before.later(world, entity).filter(|to| *to != before.local)?;
        Some((entity, Step { from: before.local, to, is_jump: false }))
    };
    let mut steps: EntityHashMap<Step> = display.before_tick.iter().filter_map(step_of).collect();
    let display = params.p1().into_inner();
    for (entity, step) in &mut steps {
        let last = display.steps.get(entity).map_or(0.0, length);
        let usual = display.usual_steps.entry(*entity).or_default();
        *usual = usual.max(last.min(length(step)));
        step.is_jump = is_jump(*usual, length(step), 0.0);
    }
    display.steps = steps;
}

/// Keeps these entities where they were, although they have been moved, and lets that fade. `None` shows the new
/// place at once.
pub(super) fn blend_from(
    In(moved): In<Vec<(Entity, Option<Placed>)>>,
    mut params: ParamSet<(&World, (Query<&mut Smoothing>, ResMut<Display>))>,
) {
    for (entity, before) in moved {
        let now = before.and_then(|before| before.later(params.p0(), entity));
        let (mut smoothings, mut display) = params.p1();
        let Ok(mut smoothing) = smoothings.get_mut(entity) else { continue };
        match before.map(|before| before.local).zip(now) {
            Some((before, now)) if !smoothing.has_jumped() => {
                smoothing.add_offset(before.translation - now.translation);
                if before.rotation != now.rotation {
                    let turn = display.turns.entry(entity).or_default();
                    *turn = (*turn * before.rotation * now.rotation.conjugate()).normalize();
                }
            }
            _ => {
                smoothing.jump();
                display.turns.remove(&entity);
            }
        }
    }
}

fn draw(world: &mut World) {
    let half_life = world.resource::<AmbitSettings>().correction_half_life;
    let kept = 0.5_f32.powf(world.resource::<Time<Real>>().delta().div_duration_f32(half_life));
    let mut display = std::mem::take(&mut *world.resource_mut::<Display>());
    display.steps.retain(|entity, _| world.get::<Simulated>(*entity).is_some());
    display.usual_steps.retain(|entity, _| world.get::<Simulated>(*entity).is_some());
    for (&entity, step) in display.steps.iter().filter(|(_, step)| !step.is_jump) {
        let Some(truth) = placement(world, entity) else { continue };
        // The position may have a correction in it, or have been set since the tick.
        let between = blend(&step.from, &step.to, display.overstep);
        let drawn = Transform {
            translation: truth.translation + between.translation - step.to.translation,
            rotation: if truth.rotation == step.to.rotation {
                between.rotation
            } else {
                truth.rotation
            },
            scale: if truth.scale == step.to.scale { between.scale } else { truth.scale },
        };
        display.truths.push((entity, truth));
        set_placement(world, entity, drawn);
    }
    display.turns.retain(|&entity, turn| {
        let Some(truth) = placement(world, entity).filter(|_| kept > 0.0) else { return false };
        *turn = Quat::IDENTITY.slerp(*turn, kept).normalize();
        display.truths.push((entity, truth));
        set_placement(world, entity, truth.with_rotation(*turn * truth.rotation));
        2.0 * turn.xyz().length() > NEGLIGIBLE_TURN
    });
    *world.resource_mut::<Display>() = display;
}

/// This counts as a change, so that `GlobalTransform` catches up when the entity comes to rest.
fn restore(world: &mut World) {
    for (entity, truth) in
        std::mem::take(&mut world.resource_mut::<Display>().truths).into_iter().rev()
    {
        set_placement(world, entity, truth);
    }
}
