//! The client's end of the UDP transport.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use bevy::prelude::*;
use renetcode2::{ClientAuthentication, NETCODE_KEY_BYTES, NetcodeClient};

use super::{
    ClientPackets, FAREWELLS, Farewell, LONGEST_STEP,
    port::{Port, PortContext, resolve},
    quietly,
};
use crate::{ConnectToken, DisconnectReason, PlayerId, TokenKey};

/// How long a client's own token lasts, and so how far its clock may be behind the server's.
const OWN_TOKEN_LIFETIME: Duration = Duration::from_secs(300);

#[derive(Resource)]
pub(super) struct UdpClient {
    pub farewell: Farewell,
    pub port: Port,
    pub netcode: NetcodeClient,
}

fn loopback_and_any(like: SocketAddr) -> (IpAddr, IpAddr) {
    if like.is_ipv4() {
        (Ipv4Addr::LOCALHOST.into(), Ipv4Addr::UNSPECIFIED.into())
    } else {
        (Ipv6Addr::LOCALHOST.into(), Ipv6Addr::UNSPECIFIED.into())
    }
}

impl UdpClient {
    /// For a server that takes no tokens, netcode has the client make one with a key of zeros.
    pub fn dial(address: &str, world: &World) -> io::Result<Self> {
        let mut server = resolve(address)?;
        // A server on every address of this machine answers from its loopback address.
        if server.ip().is_unspecified() {
            server.set_ip(loopback_and_any(server).0);
        }
        let token = TokenKey::from_bytes([0; NETCODE_KEY_BYTES]).issue_in(
            world,
            PlayerId(0),
            server,
            OWN_TOKEN_LIFETIME,
        );
        Self::with_token(token, world)
    }

    pub fn with_token(token: ConnectToken, world: &World) -> io::Result<Self> {
        let (loopback, any) = loopback_and_any(token.server());
        let local = if token.server().ip().is_loopback() { loopback } else { any };
        let port = Port::bind(SocketAddr::new(local, 0), world)?;
        // A client measures only how long things take, so its clock can start anywhere.
        let netcode = NetcodeClient::new(
            Duration::ZERO,
            ClientAuthentication::Secure { connect_token: *token.0 },
        );
        Ok(Self { farewell: Farewell::Send, port, netcode: netcode.map_err(io::Error::other)? })
    }
}

impl Drop for UdpClient {
    fn drop(&mut self) {
        if self.farewell == Farewell::Send
            && let Ok((server, farewell)) = self.netcode.disconnect()
        {
            (0..FAREWELLS).for_each(|_| self.port.send_now(server, farewell));
        }
    }
}

pub(super) fn receive(
    client: ResMut<UdpClient>,
    mut packets: ClientPackets,
    mut context: PortContext,
) {
    use renetcode2::DisconnectReason::*;

    let UdpClient { port, netcode, .. } = client.into_inner();
    port.receive(&mut context, |_, _, peer, datagram| {
        if peer == netcode.server_addr()
            && let Some(packet) = quietly(|| netcode.process_packet(datagram))
        {
            packets.receive(packet);
        }
    });
    if !netcode.is_disconnected() {
        quietly(|| netcode.update(context.time.delta().min(LONGEST_STEP)));
    }
    match netcode.disconnect_reason() {
        None if netcode.is_connected() => packets.open(),
        None => {}
        Some(ConnectTokenExpired) => packets.close(DisconnectReason::TokenNotAccepted),
        Some(ConnectionTimedOut | ConnectionRequestTimedOut | ConnectionResponseTimedOut) => {
            packets.close(DisconnectReason::TimedOut)
        }
        Some(ConnectionDenied) => {
            packets.close(DisconnectReason::Refused("it is full; try later".into()))
        }
        Some(DisconnectedByClient | DisconnectedByServer) => {
            packets.close(DisconnectReason::ClosedByPeer)
        }
    }
}

pub(super) fn send(
    client: ResMut<UdpClient>,
    mut packets: ClientPackets,
    mut context: PortContext,
) {
    let UdpClient { port, netcode, .. } = client.into_inner();
    packets.drain(|packet| {
        if let Ok((server, datagram)) = netcode.generate_payload_packet(packet) {
            port.send(&mut context, server, datagram);
        }
    });
    // Once connected, Ambit's own pings keep the link alive.
    if !netcode.is_connected()
        && let Some((datagram, server)) = netcode.generate_ping()
    {
        port.send(&mut context, server, datagram);
    }
    port.flush(context.time.elapsed());
}
