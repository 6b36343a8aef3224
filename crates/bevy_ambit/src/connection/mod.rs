//! Connections and sessions: reliability, congestion, the handshake, reconnecting, and a client's
//! moves between servers. It is the only user of renet.
//!
//! The layers above send through an [`Outbox`](channels::Outbox), and register handlers for their own wire messages
//! ([`server::handlers`], [`client::handlers`]). They follow a session's life through the hooks in
//! [`server::hooks`] and [`client::hooks`]. A [send barrier](server::barrier) holds what must wait for a store.

pub(crate) mod channels;
pub(crate) mod client;
pub(crate) mod coalescing;
pub(crate) mod commands;
pub(crate) mod drains;
pub(crate) mod events;
pub(crate) mod flush;
pub(crate) mod link;
pub(crate) mod reliability;
pub(crate) mod renet;
pub(crate) mod server;

use bevy::prelude::*;
use bevy_renet::{RenetClientPlugin, RenetReceive, RenetSend, RenetServerPlugin};

use self::{
    client::resume::Suspended,
    events::{Away, Client, LocalClient},
    link::{CustomLinger, flush_custom_transport},
};
use crate::shared::{
    role::Role,
    schedule::{AmbitSystems, Phase},
};

pub(crate) struct ConnectionPlugin;

impl Plugin for ConnectionPlugin {
    fn build(&self, app: &mut App) {
        use AmbitSystems::*;
        if !app.is_plugin_added::<RenetServerPlugin>() {
            app.add_plugins(server::peers::in_place_of_renets_plugin);
        }
        if !app.is_plugin_added::<RenetClientPlugin>() {
            app.add_plugins(RenetClientPlugin);
        }
        app.register_type::<Away>()
            .register_type::<Client>()
            .register_type::<LocalClient>()
            .register_type::<server::handshake::NotAdmitting>()
            .configure_sets(
                PreUpdate,
                (ReceivePackets, RenetReceive, Receive)
                    .chain()
                    .after(RenetServerPlugin::update_system)
                    .after(RenetClientPlugin::update_system),
            )
            .configure_sets(PostUpdate, (SendPackets, RenetSend, Smooth).chain())
            .add_plugins((server::plugin, client::plugin))
            .add_systems(PreUpdate, receive.in_set(Receive))
            .add_systems(
                PostUpdate,
                (send, flush_custom_transport.run_if(resource_exists::<CustomLinger>))
                    .chain()
                    .in_set(Send),
            );
    }
}

fn is_serving(world: &World) -> bool {
    world.resource::<Role>().is_serving()
}

/// The role is read twice, since the game's observers may end one session and begin another.
fn receive(world: &mut World) {
    if is_serving(world) {
        world.run_schedule(Phase::ServerReceive);
    }
    // A client that has lost its link may play offline while its grace runs out.
    if !is_serving(world) || world.contains_resource::<Suspended>() {
        world.run_schedule(Phase::ClientReceive);
    }
}

fn send(world: &mut World) {
    if is_serving(world) {
        world.run_schedule(Phase::ServerSend);
    }
    if !is_serving(world) {
        world.run_schedule(Phase::ClientSend);
    }
}
