//! Draws a replica's rotation and scale blended between its poses.

use bevy::{prelude::*, transform::TransformSystems};

use super::{Interpolated, interpolate_component};
use crate::{
    motion::{Restore, SmoothPositions, pose::Pose, segment::NotReckoned},
    shared::{role::playing, schedule::AmbitSystems},
};

/// Puts true rotations and scales back once the blended ones have been propagated.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RestorePoses;

/// Puts blended rotations and scales in place of the true ones.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlendPoses;

pub(crate) fn interpolate_poses(app: &mut App) {
    interpolate_component(app, Pose::blend);
    app.init_resource::<TruePoses>()
        .add_observer(snap::<Insert>)
        .add_observer(snap::<Remove>)
        .add_systems(
            PostUpdate,
            (
                show_blends
                    .run_if(playing)
                    .after(SmoothPositions)
                    .in_set(BlendPoses)
                    .in_set(AmbitSystems::Smooth),
                restore
                    .run_if(|poses: Res<TruePoses>| !poses.0.is_empty())
                    .after(TransformSystems::Propagate)
                    .before(Restore)
                    .in_set(RestorePoses),
            ),
        );
}

/// Poses under two different parents cannot be blended.
fn snap<E: EntityEvent>(event: On<E, ChildOf>, mut poses: Query<&mut Interpolated<Pose>>) {
    if let Ok(mut pose) = poses.get_mut(event.event_target()) {
        pose.snaps = true;
    }
}

/// The true rotations and scales, while `Transform`s hold the ones to draw.
#[derive(Resource, Default)]
struct TruePoses(Vec<(Entity, Quat, Vec3)>);

fn show_blends(
    mut entities: Query<
        (Entity, &Pose, Ref<Interpolated<Pose>>, &mut Transform),
        Without<NotReckoned>,
    >,
    mut truths: ResMut<TruePoses>,
) {
    for (entity, pose, shown, mut transform) in &mut entities {
        if **shown != *pose {
            truths.0.push((entity, transform.rotation, transform.scale));
            transform.rotation = shown.rotation();
            transform.scale = shown.scale();
        } else if shown.is_changed() {
            // The blend has just ended, and `GlobalTransform` must catch up.
            transform.set_changed();
        }
    }
}

fn restore(mut transforms: Query<&mut Transform>, mut truths: ResMut<TruePoses>) {
    for (entity, rotation, scale) in truths.0.drain(..) {
        if let Ok(mut transform) = transforms.get_mut(entity) {
            let transform = transform.bypass_change_detection();
            transform.rotation = rotation;
            transform.scale = scale;
        }
    }
}
