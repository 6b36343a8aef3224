//! The plugin, and the order of a server's work in a frame.

use bevy::{
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    platform::time::Instant,
    prelude::*,
};
use bevy_ambit::{
    AmbitSystems, disabling::including_disabled, durability::StoreHooks,
    inspect::overlay_support::ClusterReporter, sharding, transport::TransportAddress,
};
use bevy_ambit_store::{
    StorePlugin, StoreSettings,
    cluster_support::{ShardStore, StoreSystems},
};

use crate::{
    admin::OverlayReport,
    admission, checkpoints, departures, directory, dispatch,
    engines::Engines,
    failover, fallbacks, forwarding, handoff, interest, leaving, left_behind, lifecycle, locations,
    parents, peers, rebalancing, replicas,
    settings::ClusterSettings,
    startup_barrier::{self, StartupBarrier},
    status::Cluster,
    store_reports, subscriptions,
    this_server::{self, ThisServer},
    time_sync, transport_addresses,
};

/// Joins a cluster whenever this app listens. Add it after `AmbitPlugins`, in place of `StorePlugin`.
pub struct ClusterPlugin {
    engines: Engines,
    settings: ClusterSettings,
}

impl ClusterPlugin {
    /// With the default settings.
    pub fn new(engines: Engines) -> Self {
        Self { engines, settings: default() }
    }

    /// With other settings, which become a resource.
    #[must_use]
    pub fn with_settings(self, settings: ClusterSettings) -> Self {
        Self { settings, ..self }
    }
}

impl Plugin for ClusterPlugin {
    fn build(&self, app: &mut App) {
        if !app.is_plugin_added::<StorePlugin>() {
            app.add_plugins(StorePlugin::new(StoreSettings::at(self.engines.location())));
        }
        let has_joined = resource_exists::<ThisServer>;
        app.register_type::<Cluster>()
            .register_type::<ClusterSettings>()
            .register_type::<Engines>()
            .insert_resource(self.engines.clone())
            .insert_resource(self.settings.clone())
            .insert_resource(StoreHooks::new(lifecycle::open, lifecycle::close))
            .insert_resource(ClusterReporter(OverlayReport::encode))
            .init_resource::<directory::DepartedGuests>()
            .init_resource::<left_behind::LeftBehind>()
            .init_resource::<replicas::DespawnedReplicas>()
            .init_resource::<subscriptions::PersistenceChanges>()
            .add_observer(directory::record_departed_guest)
            .add_observer(fallbacks::reset)
            .add_observer(sharding::unload_linked_replicas)
            .add_observer(subscriptions::record_persistence_change::<Add>)
            .add_observer(subscriptions::record_persistence_change::<Remove>)
            .add_schedule(receive_schedule())
            .add_schedule(send_schedule())
            .add_systems(
                PreUpdate,
                receive
                    .run_if(has_joined)
                    .after(AmbitSystems::Receive)
                    .before(AmbitSystems::DeadReckon),
            )
            .add_systems(
                PostUpdate,
                send.run_if(has_joined)
                    .after(AmbitSystems::DetectChanges)
                    .after(StoreSystems::Checkpoint)
                    .before(AmbitSystems::Send),
            )
            .add_systems(
                Last,
                lifecycle::leave_on_exit
                    .run_if(has_joined.and_then(on_message::<AppExit>))
                    .after(StoreSystems::FlushOnExit)
                    .before(StoreSystems::TriggerErrors),
            );
        including_disabled(app.world_mut(), |world| {
            world.add_observer(replicas::record_despawn);
            world.add_observer(replicas::report_control);
        });
        #[cfg(feature = "services")]
        app.register_type::<crate::bus::nats::Nats>();
    }
}

/// Runs before the game's systems, and takes in what the store and the other servers have to say.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClusterReceive;

fn receive_schedule() -> Schedule {
    let mut schedule = Schedule::new(ClusterReceive);
    schedule.set_executor(SingleThreadedExecutor::new()).add_systems(
        (
            this_server::read_time_and_settings,
            store_reports::read,
            (
                dispatch::receive_packets,
                startup_barrier::open_world_if_ready.run_if(resource_exists::<StartupBarrier>),
                admission::list_requests.pipe(admission::queue_requests),
                replicas::expire,
                replicas::count,
                failover::mute_if_isolated,
                leaving::exit_if_drained,
            )
                .chain()
                .run_if(this_server::is_staying),
        )
            .chain(),
    );
    schedule
}

/// Runs after the game's systems, and sends and stores what they have done.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClusterSend;

fn send_schedule() -> Schedule {
    let replicate = (
        replicas::undo_local_writes,
        // A server must have the pause before it is handed anything that moves.
        time_sync::send,
        // The values in an action's messages are older than this frame's changes.
        forwarding::forward_actions,
        parents::list,
        (parents::ask, parents::give_up).chain().run_if(parents::is_searching),
        subscriptions::send_changes,
        // One of the game's messages may name a master that is new in those changes.
        forwarding::forward_all,
    );
    let hand_off = (
        locations::update,
        handoff::advance,
        departures::announce,
        fallbacks::renew,
        forwarding::forward_all,
    );
    let add_requests = (
        checkpoints::begin_poll,
        admission::request_lookups,
        failover::propose,
        leaving::propose,
        rebalancing::propose,
    );
    let store = (
        // Other servers' actions are applied only now, so that the checkpoint which says how to undo
        // them has the world just before them.
        (sharding::prepare_requests, forwarding::forward_all).chain().run_if(checkpoints::is_idle),
        ShardStore::collect_changes,
        transport_addresses::publish.run_if(resource_exists_and_changed::<TransportAddress>),
        checkpoints::report_lag,
        checkpoints::decide,
        add_requests.chain().run_if(checkpoints::is_polling),
        checkpoints::take.run_if(checkpoints::is_due),
    );
    let mut schedule = Schedule::new(ClusterSend);
    schedule.set_executor(SingleThreadedExecutor::new()).add_systems(
        (
            this_server::read_time_and_settings,
            this_server::detect_round,
            replicate.chain(),
            // Handoffs follow a round, so that a client which moves has had the latest.
            hand_off.chain().run_if(this_server::follows_round),
            left_behind::report.run_if(left_behind::is_expected),
            replicas::request_despawned,
            interest::list_viewpoints.pipe(interest::advertise).run_if(interest::is_due),
            store.chain(),
            peers::flush,
        )
            .chain(),
    );
    schedule
}

fn receive(world: &mut World) {
    run_as_step(world, ClusterReceive);
}

fn send(world: &mut World) {
    run_as_step(world, ClusterSend);
}

/// Runs a schedule as one of Ambit's steps. If one of the game's observers submits an action or ends
/// the session meanwhile, that waits until the whole schedule has run.
fn run_as_step(world: &mut World, schedule: impl ScheduleLabel) {
    sharding::run_step(world, move |world| {
        let started = Instant::now();
        world.run_schedule(schedule);
        world.resource_mut::<Cluster>().stats.busy_time += started.elapsed();
        if let Some(exit) = world.resource::<ThisServer>().exit {
            lifecycle::end(world, exit);
        }
    });
}
