//! A connection over an added transport with no session around it, for Ambit's own benchmarks.

use std::{io, time::Duration};

use ambit_core::wire::packet_buffer::PacketBuffer;
use bevy::prelude::*;

use super::{interface::DialOptions, registry::AddedTransports, socket::AddedSocket};

/// Carries netcode's datagrams for a client that is no app. It may change in any release.
pub struct RawConnection(AddedSocket);

impl RawConnection {
    /// Dials with the transports of the app that has `world`.
    pub fn dial(world: &World, address: &str, timeout: Duration) -> io::Result<Self> {
        let socket = world.resource::<AddedTransports>().dial(&DialOptions {
            address,
            in_use: None,
            timeout,
        })?;
        socket.map(Self).ok_or_else(|| io::Error::other("no transport knows that address"))
    }

    /// Gives `handle` each datagram that has come.
    pub fn receive(&mut self, mut handle: impl FnMut(&[u8])) {
        let mut arrivals = PacketBuffer::default();
        self.0.receive(Duration::ZERO, &mut default(), &mut arrivals);
        for (_, datagram) in arrivals.iter() {
            handle(datagram);
        }
    }

    /// The datagram is lost if the connection is not open.
    pub fn send(&mut self, datagram: &[u8]) {
        if let Some(peer) = self.0.only_peer() {
            self.0.keep(peer);
            self.0.send(peer, datagram);
            self.0.flush();
        }
    }
}
