//! A UDP socket, with counters and an optional simulated link in front of it.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use ambit_core::{
    link::{FaultyLink, LinkConditions},
    wire::filter::is_safe_datagram,
};
use bevy::{ecs::system::SystemParam, prelude::*};
use renetcode2::NETCODE_MAX_PACKET_BYTES;

use super::socket::{Path, Socket};
use crate::{io::virtual_network::VirtualNetwork, shared::stats::AmbitStats};

/// A flood must not keep a frame from ending.
const MAX_READS_PER_FRAME: usize = 1 << 16;

/// Makes this app's UDP link worse on purpose, in both directions, to show how a game feels on a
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
        let size = wire_bytes(path, bytes) as usize;
        if faulty && !link.send((path, bytes.to_vec()), size, &self.conditions, self.now) {
            self.stats.simulated_losses += 1;
        }
        faulty
    }
}

type Datagram = (Path, Vec<u8>);

pub(super) struct Port {
    socket: Socket,
    incoming: FaultyLink<Datagram>,
    outgoing: FaultyLink<Datagram>,
}

/// Prefers IPv4, so that both sides read `localhost` alike.
pub(super) fn resolve(address: &str) -> io::Result<SocketAddr> {
    let found = address.trim().to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    found.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "the name has no address"))
}

fn wire_bytes(path: Path, datagram: &[u8]) -> u64 {
    datagram.len() as u64 + if path.peer.ip().to_canonical().is_ipv4() { 28 } else { 48 }
}

impl Port {
    pub fn new(socket: Socket, link: &SimulatedLink) -> Self {
        Self { socket, incoming: FaultyLink::new(link.seed), outgoing: FaultyLink::new(!link.seed) }
    }

    /// Gives `handle` each datagram that has arrived and is safe for netcode.
    pub fn receive(
        &mut self,
        context: &mut PortContext,
        mut handle: impl FnMut(&mut Self, &mut PortContext, Path, &mut [u8]),
    ) {
        let mut buffer = [0; NETCODE_MAX_PACKET_BYTES];
        for _ in 0..MAX_READS_PER_FRAME {
            let (length, path) = match self.socket.receive(&mut buffer) {
                Ok(received) => received,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Windows reports here that an earlier datagram bounced, or that this one is too long.
                Err(_) => continue,
            };
            let datagram = &mut buffer[..length];
            context.stats.wire_bytes_received += wire_bytes(path, datagram);
            if !is_safe_datagram(datagram) {
                context.stats.rejected_datagrams += 1;
            } else if !context.delay(&mut self.incoming, path, datagram) {
                handle(self, context, path, datagram);
            }
        }
        while let Some((path, mut datagram)) = self.incoming.poll(context.now) {
            handle(self, context, path, &mut datagram);
        }
    }

    pub fn send(&mut self, context: &mut PortContext, path: Path, datagram: &[u8]) {
        context.stats.wire_bytes_sent += wire_bytes(path, datagram);
        if !context.delay(&mut self.outgoing, path, datagram) {
            self.send_now(path, datagram);
        }
    }

    /// Sends what the simulated link has delayed long enough.
    pub fn flush(&mut self, now: Duration) {
        while let Some((path, datagram)) = self.outgoing.poll(now) {
            self.send_now(path, &datagram);
        }
    }

    /// A datagram that cannot be sent is one more lost packet, and a lasting failure a timeout.
    pub fn send_now(&self, path: Path, datagram: &[u8]) {
        if let Err(error) = self.socket.send(path, datagram) {
            debug!("cannot send to {}: {error}", path.peer);
        }
    }
}
