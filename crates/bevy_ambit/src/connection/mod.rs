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
    client::send::send_to_server,
    events::{Away, Client, LocalClient},
    link::{CustomLinger, flush_custom_transport},
    server::send::send_to_clients,
};
use crate::shared::schedule::AmbitSystems;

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
            .add_systems(
                PostUpdate,
                flush_custom_transport
                    .run_if(resource_exists::<CustomLinger>)
                    .after(send_to_clients)
                    .after(send_to_server)
                    .in_set(Send),
            );
    }
}
