//! An added transport's socket, with the limits that every such transport needs.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use ambit_core::wire::packet_buffer::PacketBuffer;
use bevy::{platform::collections::HashMap, prelude::*};
use renetcode2::NETCODE_MAX_PACKET_BYTES;

use super::{
    interface::{SocketEvent, TransportSocket},
    splitting::{Joiner, MIN_PACKET_BYTES, Splitter},
};
use crate::shared::{clock::LONGEST_STEP, stats::AmbitStats};

/// A connection is closed if netcode's handshake has not finished on it after this long, or once this many
/// have opened after it. The time is longer than a client's default timeout, whose reason says more.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_HANDSHAKES: usize = 4_096;
/// How long a connection stays open after its disconnect packet, so that the end does not overtake that.
const CLOSE_DELAY: Duration = Duration::from_secs(1);
/// What arrives in one frame beyond this is dropped, as a full UDP socket would drop it.
const MAX_ARRIVED_BYTES: usize = 64 << 20;

/// In one frame, from a connection that has no session. So such connections cannot crowd out the players' packets.
const MAX_PACKETS_WITHOUT_SESSION: usize = 8;

/// One connection of one [`AddedSocket`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AddedPeer {
    socket: u32,
    pub connection: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Handshake,
    Connected,
    Closing,
}

struct Connection {
    transport: &'static str,
    stage: Stage,
    splitter: Splitter,
    joiner: Joiner,
}

pub(crate) struct AddedSocket {
    /// No other socket of this process has it, so an ended session's peers are not taken for a new socket's.
    id: u32,
    socket: Box<dyn TransportSocket>,
    connections: HashMap<u64, Connection>,
    /// The connections that have lately begun their handshakes or begun to close, each with its deadline.
    handshakes: VecDeque<(Duration, u64)>,
    closing: VecDeque<(Duration, u64)>,
    /// The connections that have ended other than by [`release`](Self::release), with the causes.
    lost: Vec<(AddedPeer, String)>,
    uptime: Duration,
    last_read: Option<Duration>,
}

impl AddedSocket {
    pub fn new(socket: Box<dyn TransportSocket>) -> Self {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            socket,
            connections: default(),
            handshakes: default(),
            closing: default(),
            lost: default(),
            uptime: Duration::ZERO,
            last_read: None,
        }
    }

    pub fn has(&self, peer: AddedPeer) -> bool {
        peer.socket == self.id
    }

    pub fn address(&self) -> &str {
        self.socket.address()
    }

    /// A client's one connection, while it is open.
    pub fn only_peer(&self) -> Option<AddedPeer> {
        self.connections.keys().next().map(|&connection| AddedPeer { socket: self.id, connection })
    }

    pub fn transport_of(&self, peer: AddedPeer) -> Option<&'static str> {
        self.connections.get(&peer.connection).map(|connection| connection.transport)
    }

    /// Adds the datagrams that have come to `arrivals`, and closes the connections whose time is up.
    pub fn receive(
        &mut self,
        now: Duration,
        stats: &mut AmbitStats,
        arrivals: &mut PacketBuffer<AddedPeer>,
    ) {
        let last_read = self.last_read.replace(now).unwrap_or(now);
        self.uptime += now.saturating_sub(last_read).min(LONGEST_STEP);
        let Self { id, socket, connections, handshakes, lost, uptime, .. } = self;
        let peer = |connection| AddedPeer { socket: *id, connection };
        let mut strangers = HashMap::<u64, usize>::new();
        socket.receive(&mut |event| match event {
            SocketEvent::Opened { connection, transport } => {
                let (splitter, joiner) = default();
                let opened = Connection { transport, stage: Stage::Handshake, splitter, joiner };
                connections.insert(connection, opened);
                handshakes.push_back((*uptime + HANDSHAKE_TIMEOUT, connection));
            }
            SocketEvent::Packet { connection, packet } => {
                let Some(open) = connections.get_mut(&connection) else { return };
                if open.stage != Stage::Connected {
                    let count = strangers.entry(connection).or_default();
                    *count += 1;
                    if *count > MAX_PACKETS_WITHOUT_SESSION {
                        stats.rejected_datagrams += 1;
                        return;
                    }
                }
                let keep = |datagram: &[u8]| {
                    if arrivals.size() < MAX_ARRIVED_BYTES {
                        arrivals.push(peer(connection), datagram);
                    }
                };
                if packet.len() > NETCODE_MAX_PACKET_BYTES
                    || open.joiner.join(packet, keep).is_err()
                {
                    stats.rejected_datagrams += 1;
                }
            }
            SocketEvent::Closed { connection, cause } => {
                connections.remove(&connection);
                lost.push((peer(connection), cause.into()));
            }
        });
        self.close_overdue();
    }

    fn close_overdue(&mut self) {
        while let Some(&(deadline, connection)) = self.handshakes.front()
            && (deadline <= self.uptime || self.handshakes.len() > MAX_HANDSHAKES)
        {
            self.handshakes.pop_front();
            if self.is_at(Stage::Handshake, connection) {
                self.fail(connection, "the handshake took too long".into());
            }
        }
        while let Some((_, connection)) =
            self.closing.pop_front_if(|(deadline, _)| *deadline <= self.uptime)
        {
            if self.is_at(Stage::Closing, connection) {
                self.close(connection);
            }
        }
    }

    fn is_at(&self, stage: Stage, connection: u64) -> bool {
        self.connections.get(&connection).is_some_and(|connection| connection.stage == stage)
    }

    fn close(&mut self, connection: u64) {
        self.connections.remove(&connection);
        self.socket.close(connection);
    }

    fn fail(&mut self, connection: u64, cause: String) {
        self.close(connection);
        self.lost.push((AddedPeer { socket: self.id, connection }, cause));
    }

    pub fn take_lost(&mut self) -> Vec<(AddedPeer, String)> {
        std::mem::take(&mut self.lost)
    }

    /// Keeps a connection open, since netcode's handshake has finished on it.
    pub fn keep(&mut self, peer: AddedPeer) {
        if let Some(connection) = self.connections.get_mut(&peer.connection) {
            connection.stage = Stage::Connected;
        }
    }

    /// Closes a connection once its last packets have had time to arrive.
    pub fn release(&mut self, peer: AddedPeer) {
        if let Some(connection) = self.connections.get_mut(&peer.connection) {
            connection.stage = Stage::Closing;
            self.closing.push_back((self.uptime + CLOSE_DELAY, peer.connection));
        }
    }

    pub fn send(&mut self, AddedPeer { connection, .. }: AddedPeer, datagram: &[u8]) {
        let Some(open) = self.connections.get_mut(&connection) else { return };
        let limit = self.socket.max_packet_bytes(connection);
        if limit >= MIN_PACKET_BYTES {
            return open
                .splitter
                .split(datagram, limit, |packet| self.socket.send(connection, packet));
        }
        let cause = format!(
            "a {} connection carries packets of only {limit} bytes, and Ambit needs {MIN_PACKET_BYTES}",
            open.transport
        );
        warn_once!("{cause}");
        self.fail(connection, cause);
    }

    pub fn flush(&mut self) {
        self.socket.flush();
    }
}

impl Drop for AddedSocket {
    fn drop(&mut self) {
        self.flush();
    }
}
