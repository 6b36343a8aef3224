//! One end's sockets, with counters and an optional simulated link in front of them.

use std::{
    collections::VecDeque,
    io,
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use ambit_core::{
    link::{FaultyLink, LinkConditions},
    wire::{filter::is_safe_datagram, packet_buffer::PacketBuffer},
};
use bevy::{ecs::system::SystemParam, prelude::*};
use renetcode2::NETCODE_MAX_PACKET_BYTES;

use super::{
    path::{Path, Remote, TransportInUse},
    socket::Socket,
};
use crate::{
    io::{
        added::{
            registry::AddedTransports,
            socket::{AddedPeer, AddedSocket},
        },
        virtual_network::VirtualNetwork,
    },
    shared::{settings::AmbitSettings, stats::AmbitStats},
};

/// A flood must not keep a frame from ending.
const MAX_READS_PER_FRAME: usize = 1 << 16;

/// Makes this app's link worse on purpose, in both directions, to show how a game feels on a
/// bad one. Change it at any time. Set it on the clients or on the server: on both, it adds up.
#[derive(Resource, Clone, Debug, Default, Reflect)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct SimulatedLink {
    /// The faults to add.
    pub conditions: LinkConditions,
    /// Decides which packets suffer them. Read when a session starts.
    pub seed: u64,
}

impl SimulatedLink {
    /// A link with these faults.
    pub fn new(conditions: LinkConditions) -> Self {
        Self { conditions, seed: 0 }
    }
}

/// Makes a [`PortContext`] in a system.
#[derive(SystemParam)]
pub(crate) struct PortParam<'w> {
    pub time: Res<'w, Time<Real>>,
    pub link: Res<'w, SimulatedLink>,
    pub transports: Res<'w, AddedTransports>,
    pub settings: Res<'w, AmbitSettings>,
    network: Option<Res<'w, VirtualNetwork>>,
    stats: ResMut<'w, AmbitStats>,
}

impl PortParam<'_> {
    pub fn network(&self) -> Option<&VirtualNetwork> {
        self.network.as_deref()
    }

    pub fn context(&mut self) -> PortContext<'_> {
        let conditions = self.link.conditions;
        PortContext { now: self.time.elapsed(), conditions, stats: &mut self.stats }
    }
}

/// What a port needs from the world in each frame.
pub(crate) struct PortContext<'a> {
    pub now: Duration,
    conditions: LinkConditions,
    pub stats: &'a mut AmbitStats,
}

impl PortContext<'_> {
    /// Puts a datagram on the simulated link, unless that is perfect.
    fn delay(&mut self, link: &mut FaultyLink<Datagram>, path: Path, bytes: &[u8]) -> bool {
        let faulty = self.conditions != LinkConditions::default();
        let size = path.wire_bytes(bytes) as usize;
        if faulty && !link.send((path, bytes.to_vec()), size, &self.conditions, self.now) {
            self.stats.simulated_losses += 1;
        }
        faulty
    }
}

type Datagram = (Path, Vec<u8>);

pub(super) struct Port {
    /// `None` for a client that is on an added transport.
    udp: Option<Socket>,
    added: Vec<AddedSocket>,
    /// Kept only for its memory.
    arrivals: PacketBuffer<AddedPeer>,
    /// The added transports' connections that have ended, each with the time at which to say so, and the cause.
    lost: VecDeque<(Duration, AddedPeer, String)>,
    incoming: FaultyLink<Datagram>,
    outgoing: FaultyLink<Datagram>,
}

/// Prefers IPv4, so that both sides read `localhost` alike.
pub(super) fn resolve(address: &str) -> io::Result<SocketAddr> {
    let found = address.trim().to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    found.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "the name has no address"))
}

impl Port {
    pub fn new(udp: Option<Socket>, added: Vec<AddedSocket>, link: &SimulatedLink) -> Self {
        Self {
            udp,
            added,
            arrivals: default(),
            lost: default(),
            incoming: FaultyLink::new(link.seed),
            outgoing: FaultyLink::new(!link.seed),
        }
    }

    pub fn added(&self) -> &[AddedSocket] {
        &self.added
    }

    /// Gives `handle` each datagram that has arrived and is safe for netcode.
    pub fn receive(
        &mut self,
        context: &mut PortContext,
        mut handle: impl FnMut(&mut Self, &mut PortContext, Path, &mut [u8]),
    ) {
        let mut admit =
            |port: &mut Self, context: &mut PortContext, path: Path, datagram: &mut [u8]| {
                context.stats.wire_bytes_received += path.wire_bytes(datagram);
                if !is_safe_datagram(datagram) {
                    context.stats.rejected_datagrams += 1;
                } else if !context.delay(&mut port.incoming, path, datagram) {
                    handle(port, context, path, datagram);
                }
            };
        let mut buffer = [0; NETCODE_MAX_PACKET_BYTES];
        for _ in 0..MAX_READS_PER_FRAME {
            let Some(udp) = &mut self.udp else { break };
            match udp.receive(&mut buffer) {
                Ok((length, path)) => admit(self, context, Path::Udp(path), &mut buffer[..length]),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Windows reports here that an earlier datagram bounced, or that this one is too long.
                Err(_) => {}
            }
        }

        let mut arrivals = self.read_added(context);
        for (peer, bytes) in arrivals.iter() {
            let datagram = &mut buffer[..bytes.len()];
            datagram.copy_from_slice(bytes);
            admit(self, context, Path::Added(peer), datagram);
        }
        arrivals.clear();
        self.arrivals = arrivals;

        while let Some((path, mut datagram)) = self.incoming.poll(context.now) {
            handle(self, context, path, &mut datagram);
        }
    }

    fn read_added(&mut self, context: &mut PortContext) -> PacketBuffer<AddedPeer> {
        let mut arrivals = std::mem::take(&mut self.arrivals);
        // The end of a connection must not overtake the datagrams on the simulated link.
        let due = context.now + context.conditions.round_trip + context.conditions.jitter;
        for socket in &mut self.added {
            socket.receive(context.now, context.stats, &mut arrivals);
            self.lost
                .extend(socket.take_lost().into_iter().map(|(peer, cause)| (due, peer, cause)));
        }
        arrivals
    }

    /// A connection of an added transport that has ended, and the cause.
    pub fn poll_lost(&mut self, now: Duration) -> Option<(Remote, String)> {
        let (_, peer, cause) = self.lost.pop_front_if(|(due, ..)| *due <= now)?;
        Some((Remote::Added(peer), cause))
    }

    pub fn send(&mut self, context: &mut PortContext, path: Path, datagram: &[u8]) {
        context.stats.wire_bytes_sent += path.wire_bytes(datagram);
        if !context.delay(&mut self.outgoing, path, datagram) {
            self.send_now(path, datagram);
        }
    }

    /// Sends what the simulated link has delayed long enough, and ends the frame's sending.
    pub fn flush(&mut self, now: Duration) {
        while let Some((path, datagram)) = self.outgoing.poll(now) {
            self.send_now(path, &datagram);
        }
        for socket in &mut self.added {
            socket.flush();
        }
    }

    /// A datagram that cannot be sent is one more lost packet, and a lasting failure a timeout.
    pub fn send_now(&mut self, path: Path, datagram: &[u8]) {
        if let (Path::Udp(path), Some(udp)) = (path, &self.udp) {
            if let Err(error) = udp.send(path, datagram) {
                debug!("cannot send to {}: {error}", path.peer);
            }
        } else if let Some((socket, peer)) = self.added_socket(path) {
            socket.send(peer, datagram);
        }
    }

    /// Notes that netcode's handshake has finished on a path.
    pub fn keep(&mut self, path: Path) {
        if let Some((socket, peer)) = self.added_socket(path) {
            socket.keep(peer);
        }
    }

    /// Notes that netcode's connection on a path has ended.
    pub fn release(&mut self, path: Path) {
        if let Some((socket, peer)) = self.added_socket(path) {
            socket.release(peer);
        }
    }

    fn added_socket(&mut self, path: Path) -> Option<(&mut AddedSocket, AddedPeer)> {
        let Path::Added(peer) = path else { return None };
        Some((self.added.iter_mut().find(|socket| socket.has(peer))?, peer))
    }

    /// `None` if the path's connection has ended.
    pub fn transport_of(&self, path: Path) -> Option<TransportInUse> {
        let Path::Added(peer) = path else {
            return Some(TransportInUse { name: "UDP", connection: None });
        };
        let name = self.added.iter().find(|socket| socket.has(peer))?.transport_of(peer)?;
        Some(TransportInUse { name, connection: Some(peer.connection) })
    }
}
