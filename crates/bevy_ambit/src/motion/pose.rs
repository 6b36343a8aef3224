//! Rotation and scale, kept in step with `Transform`.

use ambit_core::{
    Kind,
    motion::{JumpDetector, Jumps, Step},
    rejection::Rejection,
};
use bevy::{
    ecs::{lifecycle::HookContext, query::QueryFilter, world::DeferredWorld},
    prelude::*,
};

use super::{
    MotionSystems,
    replica_writes::watch_pose_writes,
    segment::{Motion, NotReckoned},
    tracking::is_written_by_client,
    unseen::{SampleUnseen, follows_round, has_turn},
};
use crate::{
    replication::{
        components::{Granted, MasterTable, WrittenBy},
        server::{
            changes::{ChangeDetection, DetectionPass, follows_frame},
            sleep::{Awake, Unseen},
        },
    },
    shared::{
        disabling::DisablingAppExt, error::AmbitError, hooks::HookAppExt, ids::Owned,
        registry::Registry,
    },
};

/// A change of less than this in a frame, in radians or as a share of the scale, is never a jump.
const LEAST_JUMP: f32 = 0.02;
/// The dot product of two quaternions that are within a degree of half a turn apart.
const HALF_TURN: f32 = 0.01;

/// The rotation and scale of a `Transform`, as they travel: the rotation to about 0.01 degrees.
///
/// Ambit keeps it in step with the `Transform`, so only an action or a [`Grant`](crate::Grant)
/// needs to name it, and a system changes the `Transform`. Replicas blend between poses on screen,
/// except where the master's jumps. The value bound ignores it.
#[derive(Component, Clone, Copy, Debug, PartialEq, Reflect)]
#[reflect(Component)]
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

    fn with_jumps(self, jumps: Jumps) -> Self {
        Self(self.0.with_jumps(jumps))
    }

    /// The larger of the angle between the two, and the share by which their scales differ.
    fn distance(&self, other: &Self) -> f32 {
        // An arccosine would round a small angle to nothing.
        let turn = (self.rotation().inverse() * other.rotation()).to_scaled_axis().length();
        let angle = turn.min(std::f32::consts::TAU - turn);
        let larger = self.scale().abs().max(other.scale().abs()).max(Vec3::splat(f32::EPSILON));
        angle.max(((self.scale() - other.scale()).abs() / larger).max_element())
    }

    pub(crate) fn blend(from: &Self, to: &Self, share: f32) -> Self {
        if to.0.jumps().is_ahead_of(from.0.jumps()) {
            return *to;
        }
        // Flips in quick succession pass for a movement, but no blend between them is right.
        let is_half_turn = from.rotation().dot(to.rotation()).abs() < HALF_TURN;
        let rotation =
            if is_half_turn { to.rotation() } else { from.rotation().slerp(to.rotation(), share) };
        let is_mirrored = (from.scale() * to.scale()).cmplt(Vec3::ZERO);
        let scale = Vec3::select(is_mirrored, to.scale(), from.scale().lerp(to.scale(), share));
        Self::new(rotation, scale).map_or(*to, |blend| blend.with_jumps(to.0.jumps()))
    }
}

/// What is remembered of a pose that this app writes.
#[derive(Component)]
pub(super) struct PoseTrack {
    /// As of the end of the last frame.
    pose: Pose,
    jump_detector: JumpDetector,
    /// Until the end of its first frame, in which the game may still turn a new entity.
    is_new: bool,
}

impl PoseTrack {
    fn new(pose: Pose) -> Self {
        Self { pose, jump_detector: default(), is_new: false }
    }
}

/// The pose to insert with a new master's motion, if poses are replicated and it has none. Inserting it
/// later would take the entity through one more table, which would keep the memory for all that came at once.
pub(super) fn first_pose(entity: &EntityWorldMut) -> Option<(Pose, PoseTrack)> {
    entity.resource::<Registry>().kind_of::<Pose>().filter(|_| !entity.contains::<Pose>())?;
    let pose = Pose::of(entity.get()?)?;
    Some((pose, PoseTrack { is_new: true, ..PoseTrack::new(pose) }))
}

/// `kind` is that of `Pose`.
pub(crate) fn use_pose(app: &mut App, kind: Kind) {
    watch_pose_writes(app, kind);
    app.add_observer(|remove: On<Remove, Motion>, mut commands: Commands| {
        commands.entity(remove.entity).try_remove::<(Pose, PoseTrack)>();
    })
    .add_observer_for_all(mirror_on_waking)
    .add_hook(|_: InMut<SampleUnseen>, written: Turned<With<Unseen>>, commands: Commands| {
        mirror(written, commands)
    })
    .add_systems(
        ChangeDetection,
        (mirror::<Awake>, mirror_in_turn.run_if(follows_round), count_jumps.run_if(follows_frame))
            .chain()
            .in_set(MotionSystems::Pose),
    );
}

fn follow_new_pose(mut world: DeferredWorld, context: HookContext) {
    let Some(&pose) = world.get::<Pose>(context.entity) else { return };
    if world.get::<NotReckoned>(context.entity).is_some() {
        return;
    }
    // A pose that was made from this `Transform` must not round it.
    if let Some(mut transform) = world.get_mut::<Transform>(context.entity)
        && Pose::of(&transform) != Some(pose)
    {
        transform.rotation = pose.rotation();
        transform.scale = pose.scale();
    }
}

/// A replica that has just been granted may still be where a timeline has put it.
type WrittenHere = (Or<(With<Owned>, With<Granted>)>, Without<NotReckoned>);

type Turned<'w, 's, F> = Query<
    'w,
    's,
    (Entity, &'static Transform, Option<&'static mut Pose>),
    (With<Motion>, F, WrittenHere, Or<(Changed<Transform>, Added<Motion>)>),
>;

fn mirror<F: QueryFilter>(mut written: Turned<F>, mut commands: Commands) {
    written
        .iter_mut()
        .for_each(|(entity, transform, pose)| mirror_one(entity, transform, pose, &mut commands));
}

fn mirror_in_turn(
    mut masters: Query<
        (Entity, &Transform, Option<&mut Pose>),
        (With<Motion>, With<Unseen>, WrittenHere),
    >,
    table: Res<MasterTable>,
    mut commands: Commands,
) {
    masters.iter_mut().for_each(|(entity, transform, pose)| {
        if has_turn(entity, &table) {
            mirror_one(entity, transform, pose, &mut commands);
        }
    });
}

fn mirror_on_waking(
    remove: On<Remove, Unseen>,
    mut masters: Query<(&Transform, &mut Pose)>,
    mut commands: Commands,
) {
    if let Ok((transform, pose)) = masters.get_mut(remove.entity) {
        mirror_one(remove.entity, transform, Some(pose), &mut commands);
    }
}

#[inline]
fn mirror_one(
    entity: Entity,
    transform: &Transform,
    pose: Option<Mut<Pose>>,
    commands: &mut Commands,
) {
    // Rounding again what a pose has set could give a neighbouring pose.
    if pose.as_ref().is_some_and(|old| old.0.is_exactly(transform.rotation, transform.scale)) {
        return;
    }
    match (Pose::of(transform), pose) {
        (Some(new), Some(mut old)) => {
            let jumps = old.0.jumps();
            old.set_if_neq(new.with_jumps(jumps));
        }
        (Some(new), None) => _ = commands.entity(entity).try_insert((new, PoseTrack::new(new))),
        (None, _) => AmbitError::BadPosition { entity }.report_later(commands),
    }
}

/// Only the side that sees every frame of a pose can tell a jump from a turn between two rounds.
fn count_jumps(
    mut written: Query<
        (Entity, &mut Pose, Option<&mut PoseTrack>, Option<&WrittenBy>, Has<Granted>),
        (Awake, WrittenHere, Or<(Changed<Pose>, Without<PoseTrack>)>),
    >,
    pass: Res<DetectionPass>,
    registry: Res<Registry>,
    mut commands: Commands,
) {
    for (entity, mut pose, track, writer, is_granted_here) in &mut written {
        let Some(mut track) = track else {
            commands.entity(entity).try_insert(PoseTrack::new(*pose));
            continue;
        };
        let is_new = std::mem::take(&mut track.is_new);
        // A client counts its own jumps, and a write here would overrule it.
        if !is_new && !is_written_by_client::<Pose>(writer, is_granted_here, &registry) {
            let step = Step {
                distance: if *pose == track.pose { 0.0 } else { pose.distance(&track.pose) },
                tolerance: LEAST_JUMP,
                from: pass.from,
                until: pass.until,
                tick_interval: pass.tick_interval,
            };
            // A pose that an action makes has no count, so the last frame's is carried on.
            let jumps = track.pose.0.jumps().after(track.jump_detector.observe(step, || 0.0));
            if pose.0.jumps() != jumps {
                *pose = pose.with_jumps(jumps);
            }
        }
        track.pose = *pose;
    }
}
