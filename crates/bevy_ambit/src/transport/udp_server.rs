//! The server's end of the UDP transport.

use std::{io, net::SocketAddr, time::Duration};

use ambit_core::wire::{bundle::Bundler, packet_buffer::PacketBuffer};
use bevy::prelude::*;
use bevy_renet::{RenetServer, renet};

use super::{
    Farewell, Flushes, ServerPackets, VirtualNetwork,
    linger::Lingering,
    listener::{Listener, Received},
    port::{Port, PortContext, PortParam, resolve},
    socket::Socket,
    wall_clock::WallClock,
};
use crate::{DisconnectReason, Listen};

/// The address that this app listens on, while it does.
#[derive(Resource, Clone, Copy, Debug, Deref)]
pub struct ListeningOn(SocketAddr);

#[derive(Resource)]
pub(super) struct UdpServer {
    pub farewell: Farewell,
    port: Port,
    address: SocketAddr,
    clock: WallClock,
    /// `None` once the session has ended.
    listener: Option<Listener>,
    /// The earlier sessions on this port that still have messages to deliver.
    ended: Vec<EndedSession>,
}

struct EndedSession {
    farewell: Farewell,
    listener: Listener,
    renet: renet::RenetServer,
    flushes: Flushes,
    updated: Duration,
}

impl UdpServer {
    pub fn bind(address: &str, listen: &Listen, world: &mut World) -> io::Result<Self> {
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
        let mut server = Self::open_port(address, world)?;
        let mut addresses = listen.public_addresses.clone();
        addresses.push(server.address);
        server.farewell = Farewell::Send;
        server.clock = WallClock::new();
        let now = server.clock.now(world.get_resource());
        server.listener = Some(Listener::new(listen.key.clone(), addresses, now));
        Ok(server)
    }

    /// If an ended session of this app still holds the port, the new one shares it.
    fn open_port(address: SocketAddr, world: &mut World) -> io::Result<Self> {
        let lingering = &mut world.resource_mut::<Lingering>().into_inner().servers;
        let holder = lingering.iter().position(|server| server.address.port() == address.port());
        let ended = match holder.map(|index| lingering.remove(index)) {
            Some(server) if server.address == address => return Ok(server),
            Some(mut server) => std::mem::take(&mut server.ended),
            None => Vec::new(),
        };
        let socket = Socket::for_server(address, world.get_resource())?;
        Ok(Self {
            farewell: Farewell::Send,
            address: socket.local_addr()?,
            port: Port::new(socket, world.resource()),
            clock: WallClock::new(),
            listener: None,
            ended,
        })
    }

    pub fn address(&self) -> ListeningOn {
        ListeningOn(self.address)
    }

    /// Stops listening, and hangs up on every peer but those that `flushes` has more for.
    pub fn end_session(&mut self, renet: RenetServer, flushes: Flushes, now: Duration) {
        let Some(mut listener) = self.listener.take() else { return };
        for peer in listener.peers() {
            if !flushes.contains_key(&peer) {
                listener.hang_up(&self.port, peer, self.farewell);
            }
        }
        let farewell = self.farewell;
        self.ended.push(EndedSession { farewell, listener, renet: renet.0, flushes, updated: now });
    }

    /// One frame of a port that no longer listens. Returns false once it has nothing more to do.
    pub fn linger(&mut self, context: &mut PortContext) -> bool {
        self.receive(context, |_| {});
        self.flush_ended_sessions(context);
        self.port.flush(context.now);
        !self.ended.is_empty()
    }

    pub fn withhold_all_farewells(&mut self) {
        self.farewell = Farewell::Withhold;
        for session in &mut self.ended {
            session.farewell = Farewell::Withhold;
        }
    }

    pub fn limit_silence(&mut self, patience: Duration) {
        for flush in self.ended.iter_mut().flat_map(|session| session.flushes.values_mut()) {
            flush.limit_silence(patience);
        }
    }

    fn receive(&mut self, context: &mut PortContext, mut handle: impl FnMut(Received)) {
        self.port.receive(context, |port, context, path, datagram| {
            let is_its = |session: &&mut EndedSession| session.listener.is_connected_to(path.peer);
            if let Some(session) = self.ended.iter_mut().find(is_its) {
                session.receive(path.peer, datagram, context.now);
            } else if let Some(listener) = &mut self.listener
                && let Some(received) = listener.receive(port, context, path, datagram)
            {
                handle(received);
            }
        });
    }

    fn flush_ended_sessions(&mut self, context: &mut PortContext) {
        self.ended.retain_mut(|session| {
            session.send(&mut self.port, context);
            !session.flushes.is_empty()
        });
    }
}

impl Drop for UdpServer {
    fn drop(&mut self) {
        let present = self.listener.iter_mut().map(|listener| (listener, self.farewell));
        let ended = self.ended.iter_mut().map(|session| (&mut session.listener, session.farewell));
        for (listener, farewell) in present.chain(ended) {
            for peer in listener.peers() {
                listener.hang_up(&self.port, peer, farewell);
            }
        }
    }
}

impl EndedSession {
    fn receive(&mut self, sender: SocketAddr, datagram: &mut [u8], now: Duration) {
        match self.listener.receive_from_connected(sender, datagram) {
            Some(Received::Packet { peer, packet }) => {
                if let Some(flush) = self.flushes.get_mut(&peer) {
                    flush.receive(&mut (&mut self.renet, peer), packet, now);
                }
            }
            Some(Received::Closed { peer }) => _ = self.flushes.remove(&peer),
            _ => {}
        }
    }

    fn send(&mut self, port: &mut Port, context: &mut PortContext) {
        self.renet.update(context.now.saturating_sub(self.updated));
        self.updated = context.now;
        let mut packets = PacketBuffer::default();
        self.flushes.retain(|&peer, flush| {
            let out = Bundler::new(&mut packets, peer);
            let goes_on = flush.send(&mut (&mut self.renet, peer), out, context.now);
            if !goes_on {
                self.listener.hang_up(port, peer, self.farewell);
            }
            goes_on
        });
        for (peer, packet) in packets.iter() {
            self.listener.send(port, context, peer, packet);
        }
    }
}

pub(super) fn receive(
    server: ResMut<UdpServer>,
    mut packets: ServerPackets,
    mut param: PortParam,
    network: Option<Res<VirtualNetwork>>,
) {
    let server = server.into_inner();
    let step = param.time.delta();
    server.clock.advance(step);
    if let Some(listener) = &mut server.listener {
        listener.advance(server.clock.now(network.as_deref()), step);
    }
    server.receive(&mut param.context(), |received| match received {
        Received::Opened { peer, player, replaced } => {
            if let Some(old) = replaced {
                packets.close(old, DisconnectReason::TimedOut);
            }
            packets.open(peer, player);
        }
        Received::Packet { peer, packet } => packets.receive(peer, packet),
        Received::Closed { peer } => packets.close(peer, DisconnectReason::ClosedByPeer),
    });
}

pub(super) fn send(server: ResMut<UdpServer>, mut packets: ServerPackets, mut param: PortParam) {
    let server = server.into_inner();
    let context = &mut param.context();
    if let UdpServer { port, listener: Some(listener), .. } = server {
        packets.drain(|peer, packet| listener.send(port, context, peer, packet));
        for peer in packets.closing() {
            listener.hang_up(port, peer, Farewell::Send);
            packets.close(peer, DisconnectReason::Requested);
        }
        listener.send_keep_alives(port, context);
    }
    server.flush_ended_sessions(context);
    server.port.flush(context.now);
}
