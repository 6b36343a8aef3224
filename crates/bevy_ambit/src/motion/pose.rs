//! Rotation and scale, kept in step with `Transform`.

use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
    transform::TransformSystems,
};

use crate::{
    AmbitError, AmbitSystems, Granted, Interpolated, Motion, Rejection,
    border::Foreign,
    components::Filed,
    interpolation, playing,
    server::{Awake, ChangeDetection, DetectionSystems},
};

/// The rotation and scale of a `Transform`, as they travel: the rotation to about 0.01 degrees.
///
/// Ambit keeps it in step with the `Transform`, so only an action or a [`Grant`](crate::Grant)
/// needs to name it, and a system changes the `Transform`. Replicas blend between poses on screen. The value bound ignores it.
#[derive(Component, Clone, Copy, Debug, PartialEq)]
#[require(Transform)]
#[component(clone_behavior = Ignore, on_insert = follow_new_pose)]
pub struct Pose(pub(crate) ambit_core::pose::Pose);

impl Pose {
    /// Fails with [`Rejection::NotFinite`] for a NaN, an infinity or a zero quaternion.
    pub fn new(rotation: Quat, scale: Vec3) -> Result<Self, Rejection> {
        ambit_core::pose::Pose::new(rotation, scale).map(Self).ok_or(Rejection::NotFinite)
    }

    /// The rotation.
    pub fn rotation(&self) -> Quat {
        self.0.rotation()
    }

    /// The scale.
    pub fn scale(&self) -> Vec3 {
        self.0.scale()
    }

    fn of(transform: &Transform) -> Option<Self> {
        Self::new(transform.rotation, transform.scale).ok()
    }

    fn blend(from: &Self, to: &Self, share: f32) -> Self {
        Self::new(from.rotation().slerp(to.rotation(), share), from.scale().lerp(to.scale(), share))
            .unwrap_or(*to)
    }
}

pub(crate) fn use_pose(app: &mut App) {
    interpolation::add(app, Pose::blend);
    app.init_resource::<TruePoses>()
        .add_observer(snap::<Insert>)
        .add_observer(snap::<Remove>)
        .add_observer(|remove: On<Remove, Motion>, mut commands: Commands| {
            commands.entity(remove.entity).try_remove::<Pose>();
        })
        .add_systems(
            ChangeDetection,
            mirror.in_set(DetectionSystems::InferMotion).ambiguous_with_all(),
        )
        .add_systems(
            PostUpdate,
            (
                show_blends
                    .run_if(playing)
                    .in_set(AmbitSystems::Smooth)
                    .ambiguous_with(AmbitSystems::Smooth),
                restore.after(TransformSystems::Propagate).before(super::Restore),
            ),
        );
}

/// Poses under two different parents cannot be blended.
fn snap<E: EntityEvent>(event: On<E, ChildOf>, mut poses: Query<&mut Interpolated<Pose>>) {
    poses.get_mut(event.event_target()).into_iter().for_each(|mut pose| pose.snaps = true);
}

fn follow_new_pose(mut world: DeferredWorld, context: HookContext) {
    let Some(&pose) = world.get::<Pose>(context.entity) else { return };
    // A pose that was made from this `Transform` must not round it.
    if let Some(mut transform) = world.get_mut::<Transform>(context.entity)
        && Pose::of(&transform) != Some(pose)
    {
        (transform.rotation, transform.scale) = (pose.rotation(), pose.scale());
    }
}

fn mirror(
    mut written: Query<
        (Entity, &Transform, Option<&mut Pose>),
        (
            With<Motion>,
            Awake,
            Or<((With<Filed>, Without<Foreign>), With<Granted>)>,
            Or<(Changed<Transform>, Added<Motion>)>,
        ),
    >,
    mut commands: Commands,
) {
    for (entity, transform, pose) in &mut written {
        // Rounding again what a pose has set could give a neighbouring pose.
        if pose.as_ref().is_some_and(|old| old.0.is_exactly(transform.rotation, transform.scale)) {
            continue;
        }
        match (Pose::of(transform), pose) {
            (Some(new), Some(mut old)) => _ = old.set_if_neq(new),
            (Some(new), None) => _ = commands.entity(entity).try_insert(new),
            (None, _) => AmbitError::BadPosition { entity }.report_later(&mut commands),
        }
    }
}

/// The true rotations and scales, while `Transform`s hold the ones to draw.
#[derive(Resource, Default)]
struct TruePoses(Vec<(Entity, Quat, Vec3)>);

fn show_blends(
    mut entities: Query<(Entity, &Pose, Ref<Interpolated<Pose>>, &mut Transform)>,
    mut truths: ResMut<TruePoses>,
) {
    for (entity, pose, shown, mut transform) in &mut entities {
        if **shown != *pose {
            truths.0.push((entity, transform.rotation, transform.scale));
            (transform.rotation, transform.scale) = (shown.rotation(), shown.scale());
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
            (transform.rotation, transform.scale) = (rotation, scale);
        }
    }
}
