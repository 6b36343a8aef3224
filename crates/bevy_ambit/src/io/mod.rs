//! Packets in and out. This layer knows nothing of what is in them.
//!
//! A transport moves datagrams between its sockets and the [`packets`] queues, with the same calls
//! that a game's own transport uses. [`transport`] opens the one that the game has asked for.

pub(crate) mod added;
pub(crate) mod drain;
pub(crate) mod netcode;
pub(crate) mod options;
pub(crate) mod packets;
pub(crate) mod quiet;
pub(crate) mod token;
pub(crate) mod transport;
pub(crate) mod virtual_network;
pub(crate) mod wall_clock;

use bevy::prelude::*;

use self::{
    added::registry::{AddedTransports, TransportAddress},
    netcode::{
        port::SimulatedLink,
        server::ListeningOn,
        sockets::{
            Sockets, advance_standby_handshakes, receive_as_client, receive_as_server,
            send_as_client, send_as_server, serve_ended_sessions, wait_at_exit,
        },
    },
    packets::PeerId,
    token::PlayerId,
};
use crate::shared::schedule::{AmbitSystems, Exiting};

/// Where a transport waits for its last packets to arrive, in the frame in which the app exits.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DrainOnExit;

pub(crate) struct IoPlugin;

impl Plugin for IoPlugin {
    fn build(&self, app: &mut App) {
        let is_server = |sockets: Res<Sockets>| sockets.server.is_some();
        let is_client = |sockets: Res<Sockets>| sockets.client.is_some();
        app.register_type::<ListeningOn>()
            .register_type::<PeerId>()
            .register_type::<PlayerId>()
            .register_type::<SimulatedLink>()
            .register_type::<TransportAddress>()
            .init_resource::<AddedTransports>()
            .init_resource::<SimulatedLink>()
            .init_resource::<Sockets>()
            .add_systems(
                PreUpdate,
                (
                    serve_ended_sessions.run_if(|sockets: Res<Sockets>| sockets.is_lingering()),
                    receive_as_server.run_if(is_server),
                    receive_as_client.run_if(is_client),
                    advance_standby_handshakes
                        .run_if(|sockets: Res<Sockets>| !sockets.standby.is_empty()),
                )
                    .chain()
                    .in_set(AmbitSystems::ReceivePackets)
                    // A game's own transport has other peers, so their order does not matter.
                    .ambiguous_with(AmbitSystems::ReceivePackets),
            )
            .add_systems(
                PostUpdate,
                (send_as_server.run_if(is_server), send_as_client.run_if(is_client))
                    .chain()
                    .in_set(AmbitSystems::SendPackets)
                    .ambiguous_with(AmbitSystems::SendPackets),
            )
            .add_systems(Exiting, wait_at_exit.in_set(DrainOnExit));
    }
}
