//! How packets travel. A game needs this module only to bring a transport of its own.
//!
//! Reliable messages go through bevy_renet's `RenetServer` or `RenetClient`, which Ambit inserts when
//! a session starts. By default Ambit also owns a UDP socket, and drives renetcode2 over it.
//!
//! With [`Listen::custom_transport`] and [`Connect::custom_transport`] it opens no socket. Then, on
//! both sides alike, either move the packets yourself with [`ServerPackets`] and [`ClientPackets`],
//! or add any transport made for bevy_renet. With the latter, every message goes through renet, which
//! is slower, takes more datagrams, and reads packets that nothing has checked.
//!
//! After `disconnect`, renet's resource stays until the last reliable messages have arrived, for at
//! most [`linger`](crate::AmbitSettings::linger). Keep your transport running until it is gone.

mod admission;
mod channels;
mod ended_client;
mod flush;
mod gate;
mod linger;
mod listener;
mod packets;
pub(crate) mod port;
mod shards;
mod socket;
mod standby;
pub(crate) mod token;
mod udp_client;
mod udp_server;
mod virtual_network;
mod wall_clock;

use std::{io, time::Duration};

use bevy::{
    log::tracing::{Dispatch, dispatcher},
    prelude::*,
};
use bevy_renet::{RenetClient, RenetServer};

#[doc(hidden)]
pub use self::virtual_network::VirtualNetwork;
pub(crate) use self::{
    channels::{Channel, MAX_BACKLOG_BYTES, Outbox},
    ended_client::UnfinishedHandoff,
    flush::{Flush, Flushes},
    gate::Gate,
    linger::{
        AfterLast, CloseOnExit, CustomLinger, Lingering, close_client, close_server, uses_udp,
    },
    packets::{Dock, THE_SERVER},
    standby::Standby,
};
pub use self::{
    packets::{ClientPackets, PeerId, ServerPackets},
    udp_server::ListeningOn,
};
use self::{port::SimulatedLink, udp_client::UdpClient, udp_server::UdpServer};
use crate::{AmbitSystems, Connect, Listen, session::Route};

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
        app.add_plugins(linger::plugin)
            .init_resource::<Dock>()
            .init_resource::<SimulatedLink>()
            .add_systems(
                PreUpdate,
                (
                    linger::advance.run_if(|lingering: Res<Lingering>| !lingering.is_empty()),
                    udp_server::receive.run_if(server),
                    udp_client::receive.run_if(client),
                    standby::shake_hands.run_if(resource_exists::<Standby>),
                )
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

/// How clients reach this server over UDP.
#[derive(Resource)]
pub(crate) struct Entrance {
    pub address: std::net::SocketAddr,
    pub key: Option<crate::TokenKey>,
}

pub(crate) fn open_server(world: &mut World, listen: &Listen) -> io::Result<()> {
    linger::end_custom(world);
    if let Some(address) = &listen.address {
        let server = UdpServer::bind(address, listen, world)?;
        let listening = server.address();
        info!("listening on {}", *listening);
        let address = listen.public_addresses.first().copied().unwrap_or(*listening);
        world.insert_resource(Entrance { address, key: listen.key.clone() });
        world.insert_resource(listening);
        world.insert_resource(server);
    }
    world.insert_resource(RenetServer::new(channels::config()));
    Ok(())
}

pub(crate) fn open_client(world: &mut World, Connect(route): Connect) -> io::Result<()> {
    linger::end_custom(world);
    let client = match route {
        Route::Address(address) => Some(UdpClient::dial(&address, world)?),
        Route::Token(token) => Some(UdpClient::with_token(token, world)?),
        Route::Custom => None,
    };
    client.into_iter().for_each(|client| world.insert_resource(client));
    world.insert_resource(RenetClient::new(channels::config()));
    Ok(())
}

/// If the app is dropped, as in a panic, its clients go to other servers and do not take that for the end.
pub(crate) fn withhold_farewells(world: &mut World) {
    world
        .get_resource_mut::<UdpServer>()
        .into_iter()
        .for_each(|mut it| it.farewell = Farewell::Withhold);
}

/// Whether to tell the peer that the session is over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Farewell {
    Send,
    Withhold,
}

/// Closes the transport at once, whatever is still on its way.
pub(crate) fn close(world: &mut World, farewell: Farewell) {
    if let Some(mut server) = world.remove_resource::<UdpServer>() {
        server.farewell = farewell;
    }
    world.remove_resource::<Entrance>();
    world.remove_resource::<Standby>();
    if let Some(mut client) = world.remove_resource::<UdpClient>() {
        client.farewell = farewell;
    }
    world.remove_resource::<CustomLinger>();
    world.remove_resource::<ListeningOn>();
    world.remove_resource::<RenetServer>();
    world.remove_resource::<RenetClient>();
    world.insert_resource(Dock::default());
}

/// Runs a call into renet or netcode with this thread's log turned off. Both log each bad packet,
/// which would let anyone fill the disk.
fn quietly<T>(call: impl FnOnce() -> T) -> T {
    dispatcher::with_default(&Dispatch::none(), call)
}
