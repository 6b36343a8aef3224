//! The client's end of Ambit's own connections.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use ambit_core::wire::packet_buffer::PacketBuffer;
use renetcode2::{ClientAuthentication, NETCODE_KEY_BYTES, NetcodeClient};

use super::{
    DISCONNECT_REPEATS,
    path::{Path, TransportInUse},
    port::{Port, PortContext, PortParam, resolve},
    socket::Socket,
};
use crate::{
    io::{
        added::interface::DialOptions,
        drain::{DisconnectPacket, Drain},
        packets::THE_SERVER,
        quiet::quietly,
        token::{ConnectToken, PlayerId, TokenKey},
    },
    shared::clock::LONGEST_STEP,
};

/// Netcode gives up a handshake after this long. Ambit's own timeout should come first.
const OWN_TOKEN_LIFETIME: Duration = Duration::from_secs(3_600);

pub(crate) struct ClientEnd {
    pub disconnect_packet: DisconnectPacket,
    /// What it has dialled.
    pub address: String,
    /// Why an added transport has lost the connection or could not make it.
    pub lost: Option<String>,
    port: Port,
    /// `None` until an added transport has reached the server.
    path: Option<Path>,
    /// It is kept after the connection is lost, for the next server's sake.
    transport: Option<TransportInUse>,
    pub netcode: NetcodeClient,
}

/// The server that a client wants.
pub(crate) struct Target<'a> {
    /// What to dial. If no added transport knows it, it is the server's UDP address.
    pub address: &'a str,
    /// `None` for a server that takes no tokens.
    pub token: Option<ConnectToken>,
    /// On a move between servers, the transport that the client has used so far.
    pub in_use: Option<&'static str>,
}

/// For a server that takes no tokens, netcode has the client make one with a key of zeros.
fn own_token(server: SocketAddr, param: &PortParam) -> ConnectToken {
    let key = TokenKey::from_bytes([0; NETCODE_KEY_BYTES]);
    key.issue_in(param.network(), PlayerId(0), server, OWN_TOKEN_LIFETIME)
}

fn loopback_and_any(like: SocketAddr) -> (IpAddr, IpAddr) {
    if like.is_ipv4() {
        (Ipv4Addr::LOCALHOST.into(), Ipv4Addr::UNSPECIFIED.into())
    } else {
        (Ipv6Addr::LOCALHOST.into(), Ipv6Addr::UNSPECIFIED.into())
    }
}

impl ClientEnd {
    /// Dials with the added transport that knows the address, or else with UDP.
    pub fn dial(target: Target, param: &PortParam) -> io::Result<Self> {
        let Target { address, token, in_use } = target;
        let options = DialOptions { address, in_use, timeout: param.settings.timeout };
        let Some(socket) = param.transports.dial(&options)? else {
            return Self::dial_udp(address, token, param);
        };
        // A server that takes no tokens does not look at the address in one.
        let token = token.unwrap_or_else(|| own_token((Ipv4Addr::LOCALHOST, 0).into(), param));
        Self::new(address, Port::new(None, vec![socket], &param.link), None, token)
    }

    pub fn dial_udp(
        address: &str,
        token: Option<ConnectToken>,
        param: &PortParam,
    ) -> io::Result<Self> {
        if address.contains("://") {
            return Err(io::Error::other(
                "no transport knows that address; add the plugin for it, such as bevy_ambit_web's `WebPlugin`",
            ));
        }
        let mut server = resolve(address)?;
        let (loopback, any) = loopback_and_any(server);
        // A server on every address of this machine answers from its loopback address.
        if server.ip().is_unspecified() {
            server.set_ip(loopback);
        }
        let local = if server.ip().is_loopback() { loopback } else { any };
        let socket = Socket::for_client(SocketAddr::new(local, 0), param.network())?;
        let port = Port::new(Some(socket), Vec::new(), &param.link);
        let token = token.unwrap_or_else(|| own_token(server, param));
        Self::new(address, port, Some(Path::Udp(server.into())), token)
    }

    fn new(address: &str, port: Port, path: Option<Path>, token: ConnectToken) -> io::Result<Self> {
        // A client measures only how long things take, so its clock can start anywhere.
        let netcode = NetcodeClient::new(
            Duration::ZERO,
            ClientAuthentication::Secure { connect_token: *token.0 },
        );
        Ok(Self {
            disconnect_packet: DisconnectPacket::Send,
            address: address.into(),
            lost: None,
            transport: path.and_then(|path| port.transport_of(path)),
            port,
            path,
            netcode: netcode.map_err(io::Error::other)?,
        })
    }

    pub fn transport(&self) -> Option<TransportInUse> {
        self.transport
    }

    pub fn is_on_udp(&self) -> bool {
        self.port.added().is_empty()
    }

    pub fn is_connected(&self) -> bool {
        self.netcode.is_connected() && self.lost.is_none()
    }

    pub fn has_ended(&self) -> bool {
        self.netcode.is_disconnected() || self.lost.is_some()
    }

    /// Gives `handle` each packet that has come from the server, after a frame of length `step`.
    pub fn receive(
        &mut self,
        context: &mut PortContext,
        step: Duration,
        mut handle: impl FnMut(&[u8]),
    ) {
        let Self { port, path: own_path, netcode, .. } = self;
        port.receive(context, |_, _, path, datagram| {
            if Some(path.remote()) == own_path.map(Path::remote)
                && let Some(packet) = quietly(|| netcode.process_packet(datagram))
            {
                handle(packet);
            }
        });
        if !netcode.is_disconnected() {
            quietly(|| netcode.update(step.min(LONGEST_STEP)));
        }
        self.follow_added_transport(context.now);
    }

    /// Notes when an added transport has made its connection, and when it has lost it.
    fn follow_added_transport(&mut self, now: Duration) {
        if self.path.is_none()
            && let Some(peer) = self.port.added().iter().find_map(|socket| socket.only_peer())
        {
            let path = Path::Added(peer);
            // The session's timeout limits a client's handshake.
            self.port.keep(path);
            self.path = Some(path);
            self.transport = self.port.transport_of(path);
        }
        if let Some((_, mut cause)) = self.port.poll_lost(now) {
            if self.path.is_some() && !self.netcode.is_connected() {
                cause += "; the server had not accepted this client, so if it takes tokens, get a new one";
            }
            self.lost = Some(cause);
        }
    }

    pub fn send(&mut self, context: &mut PortContext, packet: &[u8]) {
        if let Some(path) = self.path
            && let Ok((_, datagram)) = self.netcode.generate_payload_packet(packet)
        {
            self.port.send(context, path, datagram);
        }
    }

    /// Ends a frame. Sends the next step of the handshake, if there is one.
    pub fn flush(&mut self, context: &mut PortContext) {
        // Once connected, Ambit's own pings keep the link alive.
        if !self.netcode.is_connected()
            && let Some(path) = self.path
            && let Some((datagram, _)) = self.netcode.generate_ping()
        {
            self.port.send(context, path, datagram);
        }
        self.port.flush(context.now);
    }
}

/// A client's connection after its session has ended, until its last messages have arrived.
pub(crate) struct EndedClient {
    pub client: ClientEnd,
    /// The connection to the next server, if the session ended on the way there.
    pub standby: Option<ClientEnd>,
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
        self.drain.is_waiting_for(THE_SERVER) && !self.client.has_ended()
    }
}

impl Drop for ClientEnd {
    fn drop(&mut self) {
        if self.disconnect_packet == DisconnectPacket::Send
            && let Some(path) = self.path
            && let Ok((_, disconnect_packet)) = self.netcode.disconnect()
        {
            for _ in 0..DISCONNECT_REPEATS {
                self.port.send_now(path, disconnect_packet);
            }
        }
    }
}
