//! A UDP socket, with counters and an optional simulated link in front of it.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use ambit_core::{link::FaultyLink, wire::filter::is_safe_datagram};
use bevy::{ecs::system::SystemParam, prelude::*};
use renetcode2::NETCODE_MAX_PACKET_BYTES;

use super::socket::Socket;
use crate::{AmbitStats, LinkConditions};

/// A flood must not keep a frame from ending.
const MAX_READS_PER_FRAME: usize = 1 << 16;

/// Makes this app's UDP link worse on purpose, in both directions, to show how a game feels on a
/// bad one. Change it at any time. Set it on the clients or on the server: on both, it adds up.
#[derive(Resource, Clone, Debug, Default)]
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

/// What a port needs from the world in each frame.
#[derive(SystemParam)]
pub(super) struct PortContext<'w> {
    pub time: Res<'w, Time<Real>>,
    link: Res<'w, SimulatedLink>,
    pub stats: ResMut<'w, AmbitStats>,
}

impl PortContext<'_> {
    /// Puts a datagram on the simulated link, unless that is perfect.
    fn delay(&mut self, link: &mut FaultyLink<Datagram>, peer: SocketAddr, bytes: &[u8]) -> bool {
        let faulty = self.link.conditions != LinkConditions::default();
        if faulty
            && !link.send(
                (peer, bytes.to_vec()),
                wire_bytes(peer, bytes) as usize,
                &self.link.conditions,
                self.time.elapsed(),
            )
        {
            self.stats.simulated_losses += 1;
        }
        faulty
    }
}

type Datagram = (SocketAddr, Vec<u8>);

pub(super) struct Port {
    pub socket: Socket,
    incoming: FaultyLink<Datagram>,
    outgoing: FaultyLink<Datagram>,
}

/// Prefers IPv4, so that both sides read `localhost` alike.
pub(super) fn resolve(address: &str) -> io::Result<SocketAddr> {
    let found = address.trim().to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    found.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "the name has no address"))
}

fn wire_bytes(peer: SocketAddr, datagram: &[u8]) -> u64 {
    datagram.len() as u64 + if peer.is_ipv4() { 28 } else { 48 }
}

impl Port {
    pub fn bind(address: SocketAddr, world: &World) -> io::Result<Self> {
        let socket = Socket::bind(address, world.get_resource())?;
        let link = world.resource::<SimulatedLink>();
        let (incoming, outgoing) = (FaultyLink::new(link.seed), FaultyLink::new(!link.seed));
        Ok(Self { socket, incoming, outgoing })
    }

    /// Gives `handle` each datagram that has arrived and is safe for netcode.
    pub fn receive(
        &mut self,
        context: &mut PortContext,
        mut handle: impl FnMut(&mut Self, &mut PortContext, SocketAddr, &mut [u8]),
    ) {
        let mut buffer = [0; NETCODE_MAX_PACKET_BYTES];
        for _ in 0..MAX_READS_PER_FRAME {
            let (length, peer) = match self.socket.recv_from(&mut buffer) {
                Ok(received) => received,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Windows reports here that an earlier datagram bounced, or that this one is too long.
                Err(_) => continue,
            };
            let datagram = &mut buffer[..length];
            context.stats.wire_bytes_received += wire_bytes(peer, datagram);
            if !is_safe_datagram(datagram) {
                context.stats.rejected_datagrams += 1;
            } else if !context.delay(&mut self.incoming, peer, datagram) {
                handle(self, context, peer, datagram);
            }
        }
        while let Some((peer, mut datagram)) = self.incoming.poll(context.time.elapsed()) {
            handle(self, context, peer, &mut datagram);
        }
    }

    pub fn send(&mut self, context: &mut PortContext, peer: SocketAddr, datagram: &[u8]) {
        context.stats.wire_bytes_sent += wire_bytes(peer, datagram);
        if !context.delay(&mut self.outgoing, peer, datagram) {
            self.send_now(peer, datagram);
        }
    }

    /// Sends what the simulated link has delayed long enough.
    pub fn flush(&mut self, now: Duration) {
        while let Some((peer, datagram)) = self.outgoing.poll(now) {
            self.send_now(peer, &datagram);
        }
    }

    /// A datagram that cannot be sent is one more lost packet, and a lasting failure a timeout.
    pub fn send_now(&self, peer: SocketAddr, datagram: &[u8]) {
        if let Err(error) = self.socket.send_to(datagram, peer) {
            debug!("cannot send to {peer}: {error}");
        }
    }
}
