//! An in-memory network and wall clock, so that a simulation of the UDP transport repeats exactly.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::{DefaultHasher, Hash, Hasher},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bevy::prelude::*;

use super::{
    netcode::{path::UdpPath, sockets::Sockets},
    token::{ConnectToken, PlayerId, TokenKey},
};

/// The wall clock of a new network, since the Unix epoch.
const START: Duration = Duration::from_secs(1_800_000_000);
/// The ports that a bind to port 0 gets, in turn.
const EPHEMERAL_PORTS: std::ops::RangeInclusive<u16> = 20_000..=u16::MAX;
/// A socket that is not read drops what comes after this many datagrams, as a real one would.
const MAX_QUEUED: usize = 8_192;

/// Replaces the operating system's sockets and wall clock for each app that has a clone of it.
/// Insert it before the session starts. It is for Ambit's own tests, and may change in any release.
///
/// A datagram arrives at once and in order: add faults with [`SimulatedLink`](super::SimulatedLink).
/// All apps are on one machine, so a port number names a socket whatever its IP address.
#[derive(Resource, Clone, Default)]
pub struct VirtualNetwork {
    shared: Arc<Mutex<Shared>>,
    /// How far this clone's wall clock is ahead of the network's.
    offset_micros: i64,
}

#[derive(Default)]
struct Shared {
    elapsed: Duration,
    queues: BTreeMap<u16, VecDeque<(UdpPath, Vec<u8>)>>,
    ports_tried: usize,
    numbers_drawn: u64,
}

impl VirtualNetwork {
    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Moves the wall clock of every clone on. Call it once for each frame of the simulation.
    pub fn advance(&self, time: Duration) {
        self.lock().elapsed += time;
    }

    /// Steps the wall clock of this clone alone forwards. For an app's, call it on the app's resource.
    pub fn step_clock_forwards(&mut self, step: Duration) {
        self.offset_micros += step.as_micros() as i64;
    }

    /// Steps the wall clock of this clone alone back.
    pub fn step_clock_back(&mut self, step: Duration) {
        self.offset_micros -= step.as_micros() as i64;
    }

    /// Sets this clone's wall clock right again.
    pub fn reset_clock(&mut self) {
        self.offset_micros = 0;
    }

    /// This clone's wall clock, since the Unix epoch.
    pub fn wall_time(&self) -> Duration {
        let micros = (START + self.lock().elapsed).as_micros() as u64;
        Duration::from_micros(micros.saturating_add_signed(self.offset_micros))
    }

    /// Like [`TokenKey::issue`], by this clone's wall clock.
    pub fn issue(
        &self,
        key: &TokenKey,
        player: PlayerId,
        server: SocketAddr,
        lifetime: Duration,
    ) -> ConnectToken {
        let id = u64::from_le_bytes(self.random_bytes());
        key.issue_at(self.wall_time(), id, player, server, lifetime)
    }

    /// Bytes that look random, and are the same in every run.
    pub fn random_bytes<const N: usize>(&self) -> [u8; N] {
        let mut shared = self.lock();
        let mut bytes = [0; N];
        for chunk in bytes.chunks_mut(8) {
            shared.numbers_drawn += 1;
            let mut hasher = DefaultHasher::new();
            shared.numbers_drawn.hash(&mut hasher);
            chunk.copy_from_slice(&hasher.finish().to_le_bytes()[..chunk.len()]);
        }
        bytes
    }

    /// Closes an app's sockets without a word to its peers, as a kill would. Drop the app next.
    pub fn kill(world: &mut World) {
        world.resource_mut::<Sockets>().abandon();
    }

    pub(super) fn bind(&self, mut address: SocketAddr) -> io::Result<VirtualSocket> {
        let mut shared = self.lock();
        if address.port() == 0 {
            // Ports are not reused soon, so that a late datagram does not reach a stranger.
            let count = EPHEMERAL_PORTS.len();
            for _ in 0..count {
                address.set_port(EPHEMERAL_PORTS.start() + (shared.ports_tried % count) as u16);
                shared.ports_tried += 1;
                if !shared.queues.contains_key(&address.port()) {
                    break;
                }
            }
        }
        if shared.queues.contains_key(&address.port()) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        shared.queues.insert(address.port(), VecDeque::new());
        Ok(VirtualSocket { network: self.clone(), address })
    }
}

/// A bound port of a [`VirtualNetwork`]. Dropping it frees the port.
pub(super) struct VirtualSocket {
    network: VirtualNetwork,
    pub address: SocketAddr,
}

impl VirtualSocket {
    pub fn send(&self, UdpPath { peer: to, local }: UdpPath, datagram: &[u8]) {
        let mut from = self.address;
        if from.ip().is_unspecified() {
            from.set_ip(local.unwrap_or(match to.ip() {
                IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
                IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
            }));
        }
        if let Some(queue) = self.network.lock().queues.get_mut(&to.port())
            && queue.len() < MAX_QUEUED
        {
            queue.push_back((UdpPath { peer: from, local: Some(to.ip()) }, datagram.to_vec()));
        }
    }

    /// The oldest datagram that waits.
    pub fn receive(&self) -> Option<(UdpPath, Vec<u8>)> {
        self.network.lock().queues.get_mut(&self.address.port())?.pop_front()
    }
}

impl Drop for VirtualSocket {
    fn drop(&mut self) {
        self.network.lock().queues.remove(&self.address.port());
    }
}
