//! The plugin group, and the order of a frame.

use bevy::{app::PluginGroupBuilder, prelude::*, time::TimePlugin, transform::TransformSystems};
use bevy_renet::{RenetClientPlugin, RenetReceive, RenetSend, RenetServerPlugin};

use crate::{
    AmbitSettings, AmbitStats, NetIds, Role, WorldClock, action::ActionPlugin,
    client::ClientPlugin, components, despawns, disabling::including_disabled, error::Logged,
    insertion, registry::Registry, replica_writes, server::ServerPlugin,
    transport::TransportPlugin, turn::Turns,
};

/// Everything that Ambit needs, the same in a client, a server, a host and an offline game.
///
/// Add it after `DefaultPlugins` or `MinimalPlugins`, register types with
/// [`AmbitAppExt`](crate::AmbitAppExt), and start a session with
/// [`AmbitCommands`](crate::AmbitCommands).
pub struct AmbitPlugins;

impl PluginGroup for AmbitPlugins {
    fn build(self) -> PluginGroupBuilder {
        PluginGroupBuilder::start::<Self>()
            .add(CorePlugin)
            .add(TransportPlugin)
            .add(ServerPlugin)
            .add(ClientPlugin)
            .add(ActionPlugin)
            .add(ReplicaLifecyclePlugin)
    }
}

/// The steps of a frame, in the order in which they run.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AmbitSystems {
    /// `PreUpdate`: the clock advances, and a transport takes packets in.
    ReceivePackets,
    /// `PreUpdate`: a server admits clients and applies their actions; a
    /// client applies replicas and runs `reconcile_optimistic_queue`.
    Receive,
    /// `PreUpdate`: `dead_reckon` moves entities along their segments.
    DeadReckon,
    /// `FixedLast` and `PostUpdate`: `update_received` notes what changed on a server.
    DetectChanges,
    /// `PostUpdate`: `round_triggered` runs if a round is due, and messages go to renet.
    Send,
    /// `PostUpdate`: a transport sends packets.
    SendPackets,
    /// `PostUpdate`: from here until transforms have propagated, the position component holds the
    /// smoothed position. Move a following camera in between.
    Smooth,
}

/// How replicas get their components and lose their masters, and what a game may write to them.
struct ReplicaLifecyclePlugin;

impl Plugin for ReplicaLifecyclePlugin {
    fn build(&self, app: &mut App) {
        app.add_plugins((insertion::plugin, despawns::plugin, replica_writes::plugin));
    }
}

struct CorePlugin;

impl Plugin for CorePlugin {
    fn build(&self, app: &mut App) {
        use AmbitSystems::*;

        if !app.is_plugin_added::<RenetServerPlugin>() {
            app.add_plugins(RenetServerPlugin);
        }
        if !app.is_plugin_added::<RenetClientPlugin>() {
            app.add_plugins(RenetClientPlugin);
        }
        app.init_resource::<AmbitSettings>()
            .init_resource::<AmbitStats>()
            .init_resource::<crate::unload::Loading>()
            .init_resource::<Logged>()
            .init_resource::<NetIds>()
            .init_resource::<crate::motion::Positions>()
            .init_resource::<Registry>()
            .init_resource::<Role>()
            .init_resource::<Turns>()
            .init_resource::<WorldClock>()
            .add_observer(components::unmark_controlled)
            .configure_sets(
                PreUpdate,
                (ReceivePackets, RenetReceive, Receive, DeadReckon)
                    .chain()
                    .after(bevy::time::check_delayed_command_queues)
                    .after(RenetServerPlugin::update_system)
                    .after(RenetClientPlugin::update_system),
            )
            .configure_sets(
                PostUpdate,
                (DetectChanges, Send, SendPackets, RenetSend, Smooth)
                    .chain()
                    .before(TransformSystems::Propagate),
            )
            .add_systems(PreUpdate, crate::clock::advance.in_set(ReceivePackets));
        including_disabled(app.world_mut(), |world| {
            world.add_observer(components::mark_controlled);
        });
    }

    fn finish(&self, app: &mut App) {
        assert!(
            app.is_plugin_added::<TimePlugin>(),
            "`AmbitPlugins` needs Bevy's clock; add `DefaultPlugins` or `MinimalPlugins` too"
        );
    }
}
