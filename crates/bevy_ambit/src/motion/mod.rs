//! Dead reckoning: positions travel as segments, and each side derives its position from them.

mod inference;
pub(crate) mod pose;
pub(crate) mod replica_writes;
pub(crate) mod segment;
pub(crate) mod smoothing;
pub(crate) mod time_scale;
pub(crate) mod track;
pub(crate) mod tracking;
pub(crate) mod unseen;
pub(crate) mod wire;

use std::hash::Hash;

use ambit_core::Kind;
use bevy::{prelude::*, transform::TransformSystems};

use self::{
    pose::Pose,
    replica_writes::watch_position_writes,
    segment::{Motion, dead_reckon},
    smoothing::{add_offsets, remove_offsets},
    time_scale::{TimeScale, may_need_retiming, retime_new_glides},
    tracking::track_position,
    wire::{stage_position, time_scale_type},
};
use crate::{
    replication::{
        client::insertion::Inserters,
        position::{Position, PositionType},
        server::{
            changes::{ChangeDetection, DetectionSystems},
            early_publishing::EarlyPublishing,
            placement::locate_by,
        },
    },
    shared::{
        registry::{Types, kinds::TIME_SCALE},
        role::{playing, serving},
        schedule::AmbitSystems,
    },
};

/// Puts true positions back once the smoothed ones have been propagated.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Restore;

/// The systems in [`ChangeDetection`] that derive the motion from the position, in the order in which they run.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum MotionSystems {
    Retime,
    Infer,
    Sample,
    Pose,
}

/// The rest of this layer is added by [`use_position`], once the game has said what its position is.
pub(crate) struct MotionPlugin;

impl Plugin for MotionPlugin {
    fn build(&self, app: &mut App) {
        Types::of(app).set_built_in(TIME_SCALE, time_scale_type());
        app.register_type::<Motion>()
            .register_type::<Pose>()
            .init_resource::<TimeScale>()
            .configure_sets(
                ChangeDetection,
                (
                    MotionSystems::Retime,
                    MotionSystems::Infer,
                    MotionSystems::Sample,
                    MotionSystems::Pose,
                )
                    .chain()
                    .in_set(DetectionSystems::Derive),
            );
    }
}

/// Makes `P` the game's position type, and dead reckons it. `kind` is that of `Motion`.
pub(crate) fn use_position<P: Position>(app: &mut App, kind: Kind) {
    if !app.world().resource::<PositionType>().is::<P>() {
        app.insert_resource(PositionType::of::<P>());
        locate_by::<P>(app);
    }
    app.world_mut().resource_mut::<Inserters>().derivers.push(stage_position::<P>);
    app.world_mut().resource_mut::<EarlyPublishing>().kind = Some(kind);
    track_position::<P>(app);
    unseen::sample_unseen::<P>(app);
    watch_position_writes::<P>(app, kind);
    app.add_plugins(time_scale::plugin)
        .register_required_components::<Motion, P>()
        .add_systems(
            PreUpdate,
            (retime_new_glides.run_if(may_need_retiming.and_then(serving)), dead_reckon::<P>)
                .chain()
                .in_set(DeadReckonPositions)
                .in_set(AmbitSystems::DeadReckon),
        )
        .add_systems(
            PostUpdate,
            (
                add_offsets::<P>
                    .run_if(playing)
                    .in_set(SmoothPositions)
                    .in_set(AmbitSystems::Smooth),
                remove_offsets::<P>
                    .run_if(playing)
                    .in_set(Restore)
                    .after(TransformSystems::Propagate)
                    .after(AmbitSystems::Smooth),
            ),
        );
}

/// Moves positions along their segments.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DeadReckonPositions;

/// Puts smoothed positions in place of the true ones.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SmoothPositions;
