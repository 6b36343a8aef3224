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
    port::{Port, PortContext, PortParam, resolve},
    quietly,
    socket::Socket,
};
use crate::{ConnectToken, DisconnectReason, PlayerId, TokenKey};

/// Netcode gives up a handshake after this long. Ambit's own timeout should come first.
const OWN_TOKEN_LIFETIME: Duration = Duration::from_secs(3_600);

#[derive(Resource)]
pub(super) struct UdpClient {
    pub farewell: Farewell,
    port: Port,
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
        let socket = Socket::for_client(SocketAddr::new(local, 0), world.get_resource())?;
        let port = Port::new(socket, world.resource());
        // A client measures only how long things take, so its clock can start anywhere.
        let netcode = NetcodeClient::new(
            Duration::ZERO,
            ClientAuthentication::Secure { connect_token: *token.0 },
        );
        Ok(Self { farewell: Farewell::Send, port, netcode: netcode.map_err(io::Error::other)? })
    }

    /// Gives `handle` each packet that has come from the server, after a frame of length `step`.
    pub fn receive(
        &mut self,
        context: &mut PortContext,
        step: Duration,
        mut handle: impl FnMut(&[u8]),
    ) {
        let Self { port, netcode, .. } = self;
        port.receive(context, |_, _, path, datagram| {
            if path.peer == netcode.server_addr()
                && let Some(packet) = quietly(|| netcode.process_packet(datagram))
            {
                handle(packet);
            }
        });
        if !netcode.is_disconnected() {
            quietly(|| netcode.update(step.min(LONGEST_STEP)));
        }
    }

    pub fn send(&mut self, context: &mut PortContext, packet: &[u8]) {
        if let Ok((server, datagram)) = self.netcode.generate_payload_packet(packet) {
            self.port.send(context, server.into(), datagram);
        }
    }

    /// Ends a frame. Sends the next step of the handshake, if there is one.
    pub fn flush(&mut self, context: &mut PortContext) {
        // Once connected, Ambit's own pings keep the link alive.
        if !self.netcode.is_connected()
            && let Some((datagram, server)) = self.netcode.generate_ping()
        {
            self.port.send(context, server.into(), datagram);
        }
        self.port.flush(context.now);
    }
}

impl Drop for UdpClient {
    fn drop(&mut self) {
        if self.farewell == Farewell::Send
            && let Ok((server, farewell)) = self.netcode.disconnect()
        {
            (0..FAREWELLS).for_each(|_| self.port.send_now(server.into(), farewell));
        }
    }
}

pub(super) fn receive(
    mut client: ResMut<UdpClient>,
    mut packets: ClientPackets,
    mut param: PortParam,
) {
    use renetcode2::DisconnectReason::*;

    let step = param.time.delta();
    client.receive(&mut param.context(), step, |packet| packets.receive(packet));
    let netcode = &client.netcode;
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
    mut client: ResMut<UdpClient>,
    mut packets: ClientPackets,
    mut param: PortParam,
) {
    let context = &mut param.context();
    packets.drain(|packet| client.send(context, packet));
    client.flush(context);
}
