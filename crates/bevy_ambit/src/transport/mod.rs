//! How packets travel. A game needs this module only to bring a transport of its own.
//!
//! Every message goes through bevy_renet's `RenetServer` or `RenetClient`, which Ambit inserts when
//! a session starts. By default Ambit also owns a UDP socket, and drives renetcode2 over it.
//!
//! With [`Listen::custom_transport`] and [`Connect::custom_transport`] it opens no socket. Then add
//! any transport made for bevy_renet, or move the packets yourself with [`ServerPackets`] and
//! [`ClientPackets`]. Only those two check packets before renet reads them, and skip the
//! acknowledgements that renet does not need.

mod channels;
mod packets;
mod port;
mod udp_client;
mod udp_server;

use std::{io, time::Duration};

use bevy::prelude::*;
use bevy_renet::{RenetClient, RenetServer};

pub(crate) use self::{
    channels::{Channel, Outbox},
    packets::{Gates, THE_SERVER},
};
pub use self::{
    packets::{ClientPackets, PeerId, ServerPackets},
    port::SimulatedLink,
    udp_server::ListeningOn,
};
use self::{udp_client::UdpClient, udp_server::UdpServer};
use crate::{AmbitSettings, AmbitSystems, Connect, Listen};

/// The most that one frame counts towards a timeout. After a hitch of our own, the peer's packets
/// are waiting in the socket, and it has not been silent at all.
pub(crate) const LONGEST_STEP: Duration = Duration::from_secs(1);
/// Netcode drops a peer with another id unheard. Ambit's own hello checks the rest, and says why.
const NETCODE_PROTOCOL: u64 = u64::from_be_bytes(*b"ambit\0\0\0");
/// A farewell is not acknowledged, so it is repeated.
const FAREWELLS: usize = 3;

pub(crate) struct TransportPlugin;

impl Plugin for TransportPlugin {
    fn build(&self, app: &mut App) {
        let (server, client) = (resource_exists::<UdpServer>, resource_exists::<UdpClient>);
        app.init_resource::<Gates>()
            .init_resource::<SimulatedLink>()
            .add_systems(
                PreUpdate,
                (udp_server::receive.run_if(server), udp_client::receive.run_if(client))
                    .chain()
                    .in_set(AmbitSystems::ReceivePackets),
            )
            .add_systems(
                PostUpdate,
                (udp_server::send.run_if(server), udp_client::send.run_if(client))
                    .chain()
                    .in_set(AmbitSystems::SendPackets),
            );
    }
}

pub(crate) fn open_server(world: &mut World, listen: &Listen) -> io::Result<()> {
    if let Some(address) = &listen.address {
        let max_clients = world.resource::<AmbitSettings>().max_clients;
        let server = UdpServer::bind(address, listen, max_clients, world.resource())?;
        let listening = server.address()?;
        info!("listening on {}", *listening);
        world.insert_resource(listening);
        world.insert_resource(server);
    }
    world.insert_resource(RenetServer::new(channels::config()));
    Ok(())
}

pub(crate) fn open_client(world: &mut World, connect: &Connect) -> io::Result<()> {
    if let Some(address) = &connect.address {
        let timeout = world.resource::<AmbitSettings>().timeout;
        let client = UdpClient::dial(address, timeout, world.resource())?;
        world.insert_resource(client);
    }
    world.insert_resource(RenetClient::new(channels::config()));
    Ok(())
}

pub(crate) fn close(world: &mut World) {
    world.remove_resource::<UdpServer>();
    world.remove_resource::<UdpClient>();
    world.remove_resource::<ListeningOn>();
    world.remove_resource::<RenetServer>();
    world.remove_resource::<RenetClient>();
    world.insert_resource(Gates::default());
}

/// The time that netcode dates its tokens by.
fn unix_time() -> Duration {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
