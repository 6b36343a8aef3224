//! The lowest layer: ids, the type registry, settings, errors and the clock, and the means by which
//! the layers above run their steps and hook into each other.

pub(crate) mod clock;
pub mod disabling;
pub(crate) mod error;
pub(crate) mod hierarchy;
pub(crate) mod hooks;
pub(crate) mod ids;
pub(crate) mod level;
pub(crate) mod loading;
pub(crate) mod overload;
pub(crate) mod references;
pub(crate) mod registry;
pub(crate) mod role;
pub(crate) mod schedule;
pub(crate) mod settings;
pub(crate) mod stats;
pub(crate) mod steps;
pub(crate) mod systems;

use bevy::{prelude::*, time::TimePlugin, transform::TransformSystems};

use self::{
    clock::{WorldClock, advance_clock},
    error::Logged,
    ids::{NetId, NetIds, OutOfView, Owned, Replica},
    loading::Loading,
    registry::Registry,
    role::Role,
    schedule::{AmbitSystems, Exiting, Phase, add_single_threaded, run_exiting},
    settings::AmbitSettings,
    stats::AmbitStats,
    steps::Steps,
    systems::CalledSystems,
};

pub(crate) struct SharedPlugin;

impl Plugin for SharedPlugin {
    fn build(&self, app: &mut App) {
        use AmbitSystems::*;
        add_single_threaded(app, Exiting);
        add_single_threaded(app, Phase::ReceivePackets);
        let receive_packets = |world: &mut World| world.run_schedule(Phase::ReceivePackets);
        app.add_plugins(overload::plugin)
            .register_type::<AmbitSettings>()
            .register_type::<AmbitStats>()
            .register_type::<NetId>()
            .register_type::<OutOfView>()
            .register_type::<Owned>()
            .register_type::<Replica>()
            .register_type::<Role>()
            .register_type::<WorldClock>()
            .init_resource::<AmbitSettings>()
            .init_resource::<AmbitStats>()
            .init_resource::<CalledSystems>()
            .init_resource::<Loading>()
            .init_resource::<Logged>()
            .init_resource::<NetIds>()
            .init_resource::<Registry>()
            .init_resource::<Role>()
            .init_resource::<Steps>()
            .init_resource::<WorldClock>()
            .configure_sets(
                PreUpdate,
                (ReceivePackets, Receive, DeadReckon)
                    .chain()
                    .after(bevy::time::check_delayed_command_queues),
            )
            .configure_sets(
                PostUpdate,
                (DetectChanges, Send, SendPackets, Smooth)
                    .chain()
                    .before(TransformSystems::Propagate),
            )
            .add_systems(
                PreUpdate,
                // A game's own transport has other peers, so their order does not matter.
                receive_packets.in_set(ReceivePackets).ambiguous_with(ReceivePackets),
            )
            .add_systems(Phase::ReceivePackets, advance_clock)
            .add_systems(Main, run_exiting.run_if(on_message::<AppExit>).after(Main::run_main));
    }

    fn finish(&self, app: &mut App) {
        assert!(
            app.is_plugin_added::<TimePlugin>(),
            "`AmbitPlugins` needs Bevy's clock; add `DefaultPlugins` or `MinimalPlugins` too"
        );
    }
}
