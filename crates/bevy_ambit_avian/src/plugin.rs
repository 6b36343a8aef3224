//! All that the crate adds to an app.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};

use super::{
    avian::{prelude::*, schedule::PhysicsSchedulePlugin},
    bodies::{self, BodyKind},
    contacts, properties, spin_difference,
};

/// How far a predicted body may be from the server's, in metres and radians. A client lacks the contact history that
/// the server's solver starts from, so the two never agree to the bit.
const POSE_TOLERANCE: f32 = 0.01;
/// The same for its velocities, in metres and radians a second.
const VELOCITY_TOLERANCE: f32 = 0.1;

/// Runs avian in [`Simulate`], and replicates every [`Replicated`] body with its collider and its material. Add it on
/// both sides, after `AmbitPlugins`.
///
/// It adds avian's `PhysicsPlugins`. To configure those, add `PhysicsPlugins::new(Simulate)` before it.
///
/// A body that this app does not [simulate](Simulated) is static here, and is put where its timeline has it. So a
/// predicted body collides with an interpolated one, and does not push it.
pub struct AmbitAvianPlugin;

impl Plugin for AmbitAvianPlugin {
    fn build(&self, app: &mut App) {
        if !app.is_plugin_added::<PhysicsSchedulePlugin>() {
            app.add_plugins(PhysicsPlugins::new(Simulate));
        }
        let steps_in_ticks = app.get_schedule(Simulate).is_some_and(|schedule| {
            schedule.graph().system_sets.contains(PhysicsSystems::StepSimulation)
        });
        assert!(
            steps_in_ticks,
            "avian must step in Ambit's ticks; add `PhysicsPlugins::new(Simulate)`"
        );

        let metre = app.world().resource::<PhysicsLengthUnit>().0;
        app.replicate_motion::<Transform>()
            .predict_within::<LinearVelocity>(VELOCITY_TOLERANCE * metre, |ours, theirs| {
                ours.distance(theirs.0)
            })
            .predict_within::<AngularVelocity>(VELOCITY_TOLERANCE, spin_difference)
            .predict::<BodyKind>()
            .roll_back::<RayHits>()
            .roll_back::<ShapeHits>()
            .add_plugins((bodies::plugin, properties::plugin, contacts::plugin));
        let mut settings = app.world_mut().resource_mut::<TickSettings>();
        settings.transform_tolerance = settings.transform_tolerance.max(POSE_TOLERANCE * metre);

        app.allow_replica_writes::<LinearVelocity>().allow_replica_writes::<AngularVelocity>();
    }
}
