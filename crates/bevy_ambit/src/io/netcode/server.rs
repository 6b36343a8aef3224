//! The server's end of Ambit's own connections.

use std::{io, net::SocketAddr, time::Duration};

use ambit_core::wire::packet_buffer::PacketBuffer;
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    listener::{Listener, Received},
    path::{Remote, TransportInUse},
    port::{Port, PortContext, PortParam, resolve},
    socket::Socket,
};
use crate::{
    io::{
        added::interface::ListenOptions,
        drain::{DisconnectPacket, Drain},
        options::Listen,
        packets::{Peers, ServerQueues},
        virtual_network::VirtualNetwork,
        wall_clock::WallClock,
    },
    shared::role::DisconnectReason,
};

/// How many free ports are tried, if an added transport needs the same number and finds it taken.
const PORT_ATTEMPTS: usize = 16;

/// The address that this app listens on, while it does.
#[derive(Resource, Clone, Copy, Debug, Deref, Reflect, Serialize, Deserialize)]
#[reflect(Resource, opaque, Debug, Serialize, Deserialize)]
pub struct ListeningOn(SocketAddr);

pub(crate) struct ServerEnd {
    pub disconnect_packet: DisconnectPacket,
    port: Port,
    address: SocketAddr,
    /// What the added transports were told.
    options: ListenOptions,
    clock: WallClock,
    /// `None` once the session has ended.
    listener: Option<Listener>,
    /// The earlier sessions on this port that still have messages to deliver.
    ended: Vec<EndedSession>,
}

struct EndedSession {
    disconnect_packet: DisconnectPacket,
    listener: Listener,
    drain: Box<dyn Drain>,
}

impl ServerEnd {
    /// `lingering` are the sockets of ended sessions, one of which may hold the port.
    pub fn bind(
        address: &str,
        listen: &Listen,
        lingering: &mut Vec<Self>,
        param: &PortParam,
    ) -> io::Result<Self> {
        let address = resolve(address)?;
        if !address.ip().is_loopback() && !listen.allow_unauthenticated && listen.key.is_none() {
            let cause = "it is not a loopback address, and anyone who can reach it could join";
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        if address.ip().is_unspecified()
            && listen.key.is_some()
            && listen.public_addresses.is_empty()
        {
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                "no token can be issued for that address",
            ));
        }
        let mut server = Self::open_port(address, listen, lingering, param)?;
        let mut addresses = listen.public_addresses.clone();
        addresses.push(server.address);
        server.disconnect_packet = DisconnectPacket::Send;
        server.clock = WallClock::new();
        let now = server.clock.now(param.network());
        server.listener = Some(Listener::new(listen.key.clone(), addresses, now));
        Ok(server)
    }

    /// If an ended session of this app still holds the port, the new one shares it.
    fn open_port(
        address: SocketAddr,
        listen: &Listen,
        lingering: &mut Vec<Self>,
        param: &PortParam,
    ) -> io::Result<Self> {
        let holder = lingering.iter().position(|server| server.address.port() == address.port());
        let ended = match holder.map(|index| lingering.remove(index)) {
            // The added transports must start afresh if they would now be told something else.
            Some(server)
                if server.address == address
                    && (server.port.added().is_empty()
                        || server.options == listen_options(address, listen, param)) =>
            {
                return Ok(server);
            }
            Some(mut server) => std::mem::take(&mut server.ended),
            None => Vec::new(),
        };
        let mut opened = open_sockets(address, listen, param);
        for _ in 1..PORT_ATTEMPTS {
            if address.port() == 0
                && opened.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
            {
                opened = open_sockets(address, listen, param);
            }
        }
        let (port, address) = opened?;
        Ok(Self {
            disconnect_packet: DisconnectPacket::Send,
            address,
            options: listen_options(address, listen, param),
            port,
            clock: WallClock::new(),
            listener: None,
            ended,
        })
    }

    pub fn address(&self) -> ListeningOn {
        ListeningOn(self.address)
    }

    /// The added transports' addresses.
    pub fn transport_address(&self) -> String {
        let addresses = self.port.added().iter().map(|socket| socket.address());
        Vec::from_iter(addresses.filter(|address| !address.is_empty())).join(" ")
    }

    pub fn transport_of(&self, peer: u64) -> Option<TransportInUse> {
        self.port.transport_of(self.listener.as_ref()?.path_to(peer)?)
    }

    /// Stops listening, and hangs up on every peer but those that `drain` has more for.
    pub fn end_session(&mut self, drain: Box<dyn Drain>) {
        let Some(mut listener) = self.listener.take() else { return };
        for peer in listener.peers() {
            if !drain.is_waiting_for(peer) {
                listener.hang_up(&mut self.port, peer, self.disconnect_packet);
            }
        }
        let disconnect_packet = self.disconnect_packet;
        self.ended.push(EndedSession { disconnect_packet, listener, drain });
    }

    /// One frame of a port that no longer listens. Returns false once it has nothing more to do.
    pub fn linger(&mut self, context: &mut PortContext) -> bool {
        self.receive(context, |_| {});
        self.flush_ended_sessions(context);
        self.port.flush(context.now);
        !self.ended.is_empty()
    }

    pub fn withhold_disconnect_packets(&mut self) {
        self.disconnect_packet = DisconnectPacket::Withhold;
        for session in &mut self.ended {
            session.disconnect_packet = DisconnectPacket::Withhold;
        }
    }

    pub fn limit_silence(&mut self, patience: Duration) {
        for session in &mut self.ended {
            session.drain.limit_silence(patience);
        }
    }

    /// Counts a frame of length `step`.
    pub fn advance(&mut self, step: Duration, network: Option<&VirtualNetwork>) {
        self.clock.advance(step);
        if let Some(listener) = &mut self.listener {
            listener.advance(self.clock.now(network), step);
        }
    }

    /// Ends a frame.
    pub fn send(&mut self, queues: &mut ServerQueues, context: &mut PortContext) {
        if let Self { port, listener: Some(listener), .. } = self {
            queues.drain(Peers::Own, |peer, packet| listener.send(port, context, peer, packet));
            for peer in queues.closing(Peers::Own) {
                listener.hang_up(port, peer, DisconnectPacket::Send);
                queues.close(peer, DisconnectReason::Requested);
            }
            listener.send_keep_alives(port, context);
        }
        self.flush_ended_sessions(context);
        self.port.flush(context.now);
    }

    pub fn receive(&mut self, context: &mut PortContext, mut handle: impl FnMut(Received)) {
        self.port.receive(context, |port, context, path, datagram| {
            let is_its =
                |session: &&mut EndedSession| session.listener.is_connected_to(path.remote());
            if let Some(session) = self.ended.iter_mut().find(is_its) {
                session.receive(port, path.remote(), datagram, context.now);
            } else if let Some(listener) = &mut self.listener
                && let Some(received) = listener.receive(port, context, path, datagram)
            {
                handle(received);
            }
        });
        while let Some((remote, cause)) = self.port.poll_lost(context.now) {
            for session in &mut self.ended {
                if let Some(peer) = session.listener.lose(&mut self.port, remote) {
                    session.drain.forget(peer);
                }
            }
            if let Some(listener) = &mut self.listener
                && let Some(peer) = listener.lose(&mut self.port, remote)
            {
                handle(Received::Lost { peer, cause });
            }
        }
    }

    fn flush_ended_sessions(&mut self, context: &mut PortContext) {
        self.ended.retain_mut(|session| {
            session.send(&mut self.port, context);
            !session.listener.peers().is_empty()
        });
    }
}

fn listen_options(address: SocketAddr, listen: &Listen, param: &PortParam) -> ListenOptions {
    ListenOptions {
        address,
        public_address: listen.public_addresses.first().copied().unwrap_or(address),
        is_private: listen.key.is_none() && !listen.allow_unauthenticated,
        max_clients: param.settings.max_clients,
        max_receive_rate: param.settings.max_receive_rate,
    }
}

/// Binds the UDP socket, and has the added transports listen beside it. Also returns the address that was bound.
fn open_sockets(
    address: SocketAddr,
    listen: &Listen,
    param: &PortParam,
) -> io::Result<(Port, SocketAddr)> {
    let socket = Socket::for_server(address, param.network())?;
    let address = socket.local_addr()?;
    let added = param.transports.listen(&listen_options(address, listen, param))?;
    Ok((Port::new(Some(socket), added, &param.link), address))
}

impl Drop for ServerEnd {
    fn drop(&mut self) {
        let present = self.listener.iter_mut().map(|listener| (listener, self.disconnect_packet));
        let ended =
            self.ended.iter_mut().map(|session| (&mut session.listener, session.disconnect_packet));
        for (listener, disconnect_packet) in present.chain(ended) {
            for peer in listener.peers() {
                listener.hang_up(&mut self.port, peer, disconnect_packet);
            }
        }
    }
}

impl EndedSession {
    fn receive(&mut self, port: &mut Port, sender: Remote, datagram: &mut [u8], now: Duration) {
        match self.listener.receive_from_connected(port, sender, datagram) {
            Some(Received::Packet { peer, packet }) => self.drain.receive(peer, packet, now),
            Some(Received::Closed { peer }) => self.drain.forget(peer),
            _ => {}
        }
    }

    fn send(&mut self, port: &mut Port, context: &mut PortContext) {
        let mut packets = PacketBuffer::default();
        self.drain.send(&mut packets, context.now);
        for peer in self.listener.peers() {
            if !self.drain.is_waiting_for(peer) {
                self.listener.hang_up(port, peer, self.disconnect_packet);
            }
        }
        for (peer, packet) in packets.iter() {
            self.listener.send(port, context, peer, packet);
        }
    }
}
