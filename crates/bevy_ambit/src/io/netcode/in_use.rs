//! Tells the game which transport carries a connection.

use bevy::{ecs::system::SystemParam, prelude::*};

use super::{path::TransportInUse, sockets::Sockets};
use crate::io::packets::PeerId;

/// Says which transport carries a connection. It knows nothing of those that use
/// [`ServerPackets`](crate::transport::ServerPackets), [`ClientPackets`](crate::transport::ClientPackets) or bevy_renet.
#[derive(SystemParam)]
pub struct Transports<'w> {
    sockets: Res<'w, Sockets>,
}

impl Transports<'_> {
    /// On a client, that of its connection to the server.
    pub fn to_server(&self) -> Option<TransportInUse> {
        self.sockets.client.as_ref()?.transport()
    }

    /// On a server, that of the [`Client`](crate::Client) that has this id.
    pub fn to_peer(&self, peer: PeerId) -> Option<TransportInUse> {
        self.sockets.server.as_ref()?.transport_of(*peer)
    }
}
