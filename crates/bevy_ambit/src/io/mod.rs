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
        sockets::{Sockets, receive_on_sockets, send_on_sockets, wait_at_exit},
    },
    packets::PeerId,
    token::PlayerId,
};
use crate::shared::{
    clock::advance_clock,
    schedule::{AmbitSystems, Exiting, Phase},
};

/// Where a transport waits for its last packets to arrive, in the frame in which the app exits.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DrainOnExit;

pub(crate) struct IoPlugin;

impl Plugin for IoPlugin {
    fn build(&self, app: &mut App) {
        app.register_type::<ListeningOn>()
            .register_type::<PeerId>()
            .register_type::<PlayerId>()
            .register_type::<SimulatedLink>()
            .register_type::<TransportAddress>()
            .init_resource::<AddedTransports>()
            .init_resource::<SimulatedLink>()
            .init_resource::<Sockets>()
            .add_systems(Phase::ReceivePackets, receive_on_sockets.after(advance_clock))
            .add_systems(
                PostUpdate,
                // A game's own transport has other peers, so their order does not matter.
                send_on_sockets
                    .in_set(AmbitSystems::SendPackets)
                    .ambiguous_with(AmbitSystems::SendPackets),
            )
            .add_systems(Exiting, wait_at_exit.in_set(DrainOnExit));
    }
}
