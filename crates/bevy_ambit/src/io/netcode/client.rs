//! The client's end of the UDP transport.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use ambit_core::wire::packet_buffer::PacketBuffer;
use renetcode2::{ClientAuthentication, NETCODE_KEY_BYTES, NetcodeClient};

use super::{
    DISCONNECT_REPEATS,
    port::{Port, PortContext, PortParam, resolve},
    socket::Socket,
};
use crate::{
    io::{
        drain::{DisconnectPacket, Drain},
        packets::THE_SERVER,
        quiet::quietly,
        token::{ConnectToken, PlayerId, TokenKey},
    },
    shared::clock::LONGEST_STEP,
};

/// Netcode gives up a handshake after this long. Ambit's own timeout should come first.
const OWN_TOKEN_LIFETIME: Duration = Duration::from_secs(3_600);

pub(crate) struct UdpClient {
    pub disconnect_packet: DisconnectPacket,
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
    pub fn dial(address: &str, param: &PortParam) -> io::Result<Self> {
        let mut server = resolve(address)?;
        // A server on every address of this machine answers from its loopback address.
        if server.ip().is_unspecified() {
            server.set_ip(loopback_and_any(server).0);
        }
        let token = TokenKey::from_bytes([0; NETCODE_KEY_BYTES]).issue_in(
            param.network(),
            PlayerId(0),
            server,
            OWN_TOKEN_LIFETIME,
        );
        Self::with_token(token, param)
    }

    pub fn with_token(token: ConnectToken, param: &PortParam) -> io::Result<Self> {
        let (loopback, any) = loopback_and_any(token.server());
        let local = if token.server().ip().is_loopback() { loopback } else { any };
        let socket = Socket::for_client(SocketAddr::new(local, 0), param.network())?;
        let port = Port::new(socket, &param.link);
        // A client measures only how long things take, so its clock can start anywhere.
        let netcode = NetcodeClient::new(
            Duration::ZERO,
            ClientAuthentication::Secure { connect_token: *token.0 },
        );
        Ok(Self {
            disconnect_packet: DisconnectPacket::Send,
            port,
            netcode: netcode.map_err(io::Error::other)?,
        })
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

/// A client's connection after its session has ended, until its last messages have arrived.
pub(crate) struct EndedClient {
    pub client: UdpClient,
    /// The connection to the next server, if the session ended on the way there.
    pub standby: Option<UdpClient>,
    pub drain: Box<dyn Drain>,
    pub updated: Duration,
}

impl EndedClient {
    /// Runs one frame. Returns false once it has nothing more to do.
    pub fn linger(&mut self, context: &mut PortContext) -> bool {
        let now = context.now;
        let step = now.saturating_sub(std::mem::replace(&mut self.updated, now));
        self.client.receive(context, step, |packet| self.drain.receive(THE_SERVER, packet, now));
        if self.drain.poll_switch()
            && let Some(next) = self.standby.take()
        {
            self.client = next;
        }
        let mut packets = PacketBuffer::default();
        self.drain.send(&mut packets, now);
        for (_, packet) in packets.iter() {
            self.client.send(context, packet);
        }
        self.client.flush(context);
        self.drain.is_waiting_for(THE_SERVER) && !self.client.netcode.is_disconnected()
    }
}

impl Drop for UdpClient {
    fn drop(&mut self) {
        if self.disconnect_packet == DisconnectPacket::Send
            && let Ok((server, disconnect_packet)) = self.netcode.disconnect()
        {
            for _ in 0..DISCONNECT_REPEATS {
                self.port.send_now(server.into(), disconnect_packet);
            }
        }
    }
}
