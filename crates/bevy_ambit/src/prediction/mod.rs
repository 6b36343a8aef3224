//! Ticks: input, prediction with rollback, snapshot interpolation and lag compensation.
//!
//! Rounds still decide what a client has in view, and carry every component. For the entities in its predicted and
//! interpolated zones, the server also sends exact snapshots that are stamped with a tick. The client takes some
//! components from those, and keeps the rounds' values for when the entity is dead reckoned again.

pub(crate) mod client;
pub(crate) mod display;
pub(crate) mod effects;
pub(crate) mod hitbox;
pub(crate) mod input;
pub(crate) mod placement;
pub(crate) mod pose_history;
pub(crate) mod rewind;
pub(crate) mod server;
pub(crate) mod settings;
pub(crate) mod simulate;
pub(crate) mod spawning;
pub(crate) mod timeline;
pub(crate) mod types;

use ambit_core::zones::Timeline;
use bevy::prelude::*;

use self::{
    effects::FiredEffects,
    hitbox::{Hitbox, Rewindable},
    settings::{TickSettings, TickStats},
    timeline::{CurrentTimeline, TimelineOverride, all_zones},
    types::TickTypes,
};
use crate::{
    action::plan::RewindHook, replication::zones::ConsistencyZones, shared::error::AmbitError,
};

/// The rest of this layer is added by [`add_ticks`], once the game has asked for it.
pub(crate) struct PredictionPlugin;

impl Plugin for PredictionPlugin {
    fn build(&self, app: &mut App) {
        app.add_observer(report_zones_without_ticks);
    }
}

pub(crate) fn add_ticks(app: &mut App) {
    app.register_type::<CurrentTimeline>()
        .register_type::<Hitbox>()
        .register_type::<Rewindable>()
        .register_type::<TickSettings>()
        .register_type::<TickStats>()
        .register_type::<TimelineOverride>()
        .init_resource::<FiredEffects>()
        .init_resource::<TickSettings>()
        .init_resource::<TickStats>()
        .init_resource::<TickTypes>()
        .insert_resource(RewindHook(rewind::shown_to_controller))
        .add_plugins((
            simulate::plugin,
            input::plugin,
            display::plugin,
            server::plugin,
            client::plugin,
        ));
}

fn report_zones_without_ticks(
    insert: On<Insert, ConsistencyZones>,
    zones: Query<&ConsistencyZones>,
    types: Option<Res<TickTypes>>,
    mut commands: Commands,
) {
    if types.is_none()
        && let Ok(zones) = zones.get(insert.entity)
        && all_zones(zones).any(|zone| zone.timeline != Timeline::DeadReckoned)
    {
        AmbitError::NoTicks { entity: insert.entity }.report_later(&mut commands);
    }
}
