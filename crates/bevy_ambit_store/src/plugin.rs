//! The plugin, which lists all that the store adds to an app.

use std::path::PathBuf;

use bevy::{
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    prelude::*,
};
use bevy_ambit::{AmbitSettings, AmbitSystems, durability::StoreHooks};

use crate::{
    built_in, built_in_ticks, changes,
    cluster_support::{self, StoreSystems},
    entities::Persistent,
    error::{self, PendingErrors},
    parking,
    players::{Parked, Players},
    registry::StoredTypes,
    settings::{Location, StoreSettings},
    store::{self, Store, WorldOpened},
};

/// Opens the store whenever this app listens, hosts or plays offline. Add it after `AmbitPlugins`.
pub struct StorePlugin(StoreSettings);

impl StorePlugin {
    /// Keeps the world in one file, which is made if it is missing.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::new(StoreSettings::at(Location::File(path.into())))
    }

    /// Keeps the world in the table `ambit_rows` of a PostgreSQL database, given as
    /// `postgres://user:password@host/database`. It needs this crate's `postgres` feature.
    pub fn postgres(url: impl Into<String>) -> Self {
        Self::new(StoreSettings::at(Location::Postgres(url.into())))
    }

    /// Uses settings other than the defaults.
    pub fn new(settings: StoreSettings) -> Self {
        Self(settings)
    }
}

impl Plugin for StorePlugin {
    fn build(&self, app: &mut App) {
        assert!(
            app.world().contains_resource::<AmbitSettings>(),
            "`StorePlugin` was added too early; add `AmbitPlugins` first"
        );
        app.register_type::<Persistent>()
            .register_type::<Parked>()
            .register_type::<Store>()
            .register_type::<StoreSettings>()
            .register_type::<WorldOpened>()
            .insert_resource(self.0.clone())
            .insert_resource(StoreHooks::new(store::open, store::close))
            .init_resource::<StoredTypes>()
            .init_resource::<Players>()
            .init_resource::<PendingErrors>()
            .add_plugins((
                changes::track_spawns_and_despawns,
                built_in::register_types,
                built_in_ticks::register_types,
                parking::add_observers,
                cluster_support::log_undo_records,
            ))
            .add_schedule(checkpoint_schedule())
            .add_systems(
                PostUpdate,
                (|world: &mut World| world.run_schedule(Checkpointing))
                    .run_if(store::is_open)
                    .in_set(StoreSystems::Checkpoint)
                    .after(AmbitSystems::DetectChanges)
                    .before(AmbitSystems::Send),
            )
            .add_systems(
                Last,
                (
                    store::flush_and_report
                        .run_if(store::is_open.and_then(on_message::<AppExit>))
                        .after(bevy::ecs::system::despawn_unused_registered_systems)
                        .in_set(StoreSystems::FlushOnExit),
                    error::trigger_pending
                        .run_if(error::any_pending)
                        .in_set(StoreSystems::TriggerErrors),
                )
                    .chain(),
            );
    }
}

/// What an open store does in each frame. Its systems are too short to be worth waking a thread for.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct Checkpointing;

fn checkpoint_schedule() -> Schedule {
    let mut schedule = Schedule::new(Checkpointing);
    schedule.set_executor(SingleThreadedExecutor::new()).add_systems(
        (
            store::poll_writer,
            changes::collect_urgent,
            store::schedule_checkpoint,
            store::take_checkpoint.run_if(store::checkpoint_is_due),
        )
            .chain()
            .distributive_run_if(store::is_open),
    );
    schedule
}
