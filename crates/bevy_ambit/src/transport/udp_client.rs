//! The client's end of the UDP transport.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use bevy::prelude::*;
use renetcode2::{
    ClientAuthentication, ConnectToken, NETCODE_KEY_BYTES, NetcodeClient, generate_random_bytes,
};

use super::{
    ClientPackets, FAREWELLS, LONGEST_STEP, NETCODE_PROTOCOL, SimulatedLink,
    port::{Port, PortContext, resolve},
    unix_time,
};
use crate::DisconnectReason;

/// How long a client's own token lasts, and so how far its clock may be behind the server's.
const TOKEN_SECONDS: u64 = 300;

#[derive(Resource)]
pub(super) struct UdpClient {
    port: Port,
    netcode: NetcodeClient,
}

impl UdpClient {
    pub fn dial(address: &str, timeout: Duration, link: &SimulatedLink) -> io::Result<Self> {
        let mut server = resolve(address)?;
        let (loopback, any): (IpAddr, IpAddr) = if server.is_ipv4() {
            (Ipv4Addr::LOCALHOST.into(), Ipv4Addr::UNSPECIFIED.into())
        } else {
            (Ipv6Addr::LOCALHOST.into(), Ipv6Addr::UNSPECIFIED.into())
        };
        // A server on every address of this machine answers from its loopback address.
        if server.ip().is_unspecified() {
            server.set_ip(loopback);
        }
        let local = if server.ip().is_loopback() { loopback } else { any };
        let port = Port::bind(SocketAddr::new(local, 0), link)?;

        let now = unix_time();
        let connect_token = ConnectToken::generate(
            now,
            NETCODE_PROTOCOL,
            TOKEN_SECONDS,
            u64::from_le_bytes(generate_random_bytes()),
            timeout.as_secs_f64().ceil().max(1.0) as i32,
            0,
            vec![server],
            None,
            &[0; NETCODE_KEY_BYTES],
        )
        .map_err(io::Error::other)?;
        let netcode = NetcodeClient::new(now, ClientAuthentication::Secure { connect_token });
        Ok(Self { port, netcode: netcode.map_err(io::Error::other)? })
    }
}

impl Drop for UdpClient {
    fn drop(&mut self) {
        if let Ok((server, farewell)) = self.netcode.disconnect() {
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

    let UdpClient { port, netcode } = client.into_inner();
    port.receive(&mut context, |_, _, peer, datagram| {
        if peer == netcode.server_addr()
            && let Some(packet) = netcode.process_packet(datagram)
        {
            packets.receive(packet);
        }
    });
    if !netcode.is_disconnected() {
        netcode.update(context.time.delta().min(LONGEST_STEP));
    }
    match netcode.disconnect_reason() {
        None if netcode.is_connected() => packets.open(),
        None => {}
        Some(ConnectionRequestTimedOut | ConnectTokenExpired) => {
            packets.close(DisconnectReason::NoServer)
        }
        Some(ConnectionTimedOut | ConnectionResponseTimedOut) => {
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
    let UdpClient { port, netcode } = client.into_inner();
    packets.drain(|packet| {
        if let Ok((server, datagram)) = netcode.generate_payload_packet(&packet) {
            port.send(&mut context, server, datagram);
        }
    });
    if let Some((datagram, server)) = netcode.generate_ping() {
        port.send(&mut context, server, datagram);
    }
    port.flush(context.time.elapsed());
}
