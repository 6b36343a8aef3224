//! Where a transport hands packets to Ambit, and takes them from it.

use ambit_core::wire::packet_buffer::PacketBuffer;
use bevy::{ecs::system::SystemParam, platform::collections::HashSet, prelude::*};

use super::token::PlayerId;
use crate::shared::role::DisconnectReason;

/// A client's one peer.
pub(crate) const THE_SERVER: u64 = 0;

/// What arrives in one frame beyond this is dropped, as a full socket would drop it.
const MAX_ARRIVED_BYTES: usize = 128 << 20;

/// The upper half of the ids of the peers on Ambit's own sockets. A game's transport beside them has all other ids.
const OWN_PEER_PREFIX: u64 = u32::from_be_bytes(*b"ambt") as u64;

pub(crate) fn own_peer_id(number: u32) -> u64 {
    OWN_PEER_PREFIX << 32 | u64::from(number)
}

/// Whose peers they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Peers {
    /// Those on Ambit's own sockets.
    Own,
    /// Those that the game carries.
    Custom,
}

impl Peers {
    /// On a server that has sockets of its own.
    pub fn of(peer: u64) -> Self {
        if peer >> 32 == OWN_PEER_PREFIX { Self::Own } else { Self::Custom }
    }
}

/// On a remote [`Client`](crate::Client): the id by which the transport knows it.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Deref, Reflect)]
#[reflect(Component)]
pub struct PeerId(pub(crate) u64);

/// What passes between a server's transport and its connections in one frame. It exists while the
/// server listens, and then until its last reliable messages have arrived.
#[derive(Resource, Default)]
pub(crate) struct ServerQueues {
    pub packets: PacketQueues,
    /// What has happened to peers, in order.
    pub events: Vec<PeerEvent>,
    /// The peers that the transport should hang up on, sorted.
    pub hang_ups: Vec<u64>,
    /// The peers closed since the arrivals were last read.
    just_closed: HashSet<u64>,
    has_own_sockets: bool,
}

pub(crate) enum PeerEvent {
    Opened { peer: u64, player: Option<PlayerId> },
    Closed { peer: u64, reason: DisconnectReason, has_unread_packets: bool },
}

impl ServerQueues {
    pub fn new(has_own_sockets: bool) -> Self {
        Self { has_own_sockets, ..default() }
    }

    pub fn clear_arrivals(&mut self) {
        self.packets.arrivals.clear();
        self.just_closed.clear();
    }

    fn owner(&self, peer: u64) -> Peers {
        if self.has_own_sockets { Peers::of(peer) } else { Peers::Custom }
    }

    pub fn open(&mut self, peer: u64, player: Option<PlayerId>) {
        if self.just_closed.remove(&peer) {
            // What has come from the id's last holder must not pass for the new one's.
            let arrivals = std::mem::take(&mut self.packets.arrivals);
            for (from, packet) in arrivals.iter().filter(|(from, _)| *from != peer) {
                self.packets.arrive(from, packet);
            }
        }
        self.events.push(PeerEvent::Opened { peer, player });
    }

    pub fn close(&mut self, peer: u64, reason: DisconnectReason) {
        self.just_closed.insert(peer);
        self.hang_ups.retain(|other| *other != peer);
        let has_unread_packets = self.packets.arrivals.iter().any(|(from, _)| from == peer);
        self.events.push(PeerEvent::Closed { peer, reason, has_unread_packets });
    }

    pub fn closing(&self, peers: Peers) -> Vec<u64> {
        self.hang_ups.iter().copied().filter(|peer| self.owner(*peer) == peers).collect()
    }

    /// Gives `send` the packets for these peers, and leaves the others for their own transport.
    pub fn drain(&mut self, peers: Peers, mut send: impl FnMut(u64, &[u8])) {
        let mut others = PacketBuffer::default();
        for (peer, packet) in self.packets.departures.iter() {
            if self.owner(peer) == peers {
                send(peer, packet);
            } else {
                others.push(peer, packet);
            }
        }
        self.packets.departures.clear();
        if !others.is_empty() {
            self.packets.departures = others;
        }
    }
}

/// The same for a client, whose one peer is [`THE_SERVER`].
#[derive(Resource, Default)]
pub(crate) struct ClientQueues {
    pub packets: PacketQueues,
    /// Whether the transport has reached the server.
    pub is_open: bool,
    /// Why it has closed, if it has.
    pub closed: Option<DisconnectReason>,
    /// Why an added transport has lost its connection, if it has. In a cluster, another server may take over.
    pub lost: Option<String>,
}

/// Datagrams, by peer.
#[derive(Default)]
pub(crate) struct PacketQueues {
    pub arrivals: PacketBuffer<u64>,
    pub departures: PacketBuffer<u64>,
}

impl PacketQueues {
    pub fn arrive(&mut self, peer: u64, packet: &[u8]) {
        if self.arrivals.size() < MAX_ARRIVED_BYTES {
            self.arrivals.push(peer, packet);
        }
    }
}

/// Lets a server's transport pass packets to and from Ambit. A system with it runs only while the
/// app listens, and then until its last reliable messages have arrived.
///
/// Call [`receive`](Self::receive) in [`ReceivePackets`](crate::AmbitSystems::ReceivePackets) and
/// [`drain`](Self::drain) in [`SendPackets`](crate::AmbitSystems::SendPackets). Packets are under
/// 1,300 bytes, and may be lost, repeated or reordered. The transport chooses the ids.
///
/// It may run beside Ambit's own sockets, and then sees only its own peers. It must authenticate them itself,
/// since connect tokens are not checked here.
#[derive(SystemParam)]
pub struct ServerPackets<'w> {
    queues: If<ResMut<'w, ServerQueues>>,
}

impl ServerPackets<'_> {
    /// A peer has connected. Give its `player` if the transport has authenticated it.
    pub fn open(&mut self, peer: u64, player: Option<PlayerId>) {
        if self.queues.owner(peer) == Peers::Own {
            return error!(
                "the peer id {peer:#x} is among those of Ambit's own sockets; choose one with another upper half"
            );
        }
        self.queues.open(peer, player);
    }

    /// A peer has gone, or has been hung up on after [`closing`](Self::closing) listed it. It keeps
    /// its place for a while, unless `reason` is `ClosedByPeer`. What it has sent is still read.
    pub fn close(&mut self, peer: u64, reason: DisconnectReason) {
        self.queues.close(peer, reason);
    }

    /// The peers that the server is done with. Hang up on each, and [`close`](Self::close) it.
    pub fn closing(&self) -> Vec<u64> {
        self.queues.closing(Peers::Custom)
    }

    /// Takes a packet from a peer.
    pub fn receive(&mut self, peer: u64, packet: &[u8]) {
        self.queues.packets.arrive(peer, packet);
    }

    /// Gives `send` each packet that should leave now, with its peer.
    pub fn drain(&mut self, send: impl FnMut(u64, &[u8])) {
        self.queues.drain(Peers::Custom, send);
    }
}

/// Lets a client's transport pass packets to and from Ambit, as [`ServerPackets`] does for a
/// server. A system with it runs only between `connect` and the end of the session, and then until
/// its last reliable messages have arrived.
#[derive(SystemParam)]
pub struct ClientPackets<'w> {
    queues: If<ResMut<'w, ClientQueues>>,
}

impl ClientPackets<'_> {
    /// The transport has reached the server. Calling this again does no harm.
    pub fn open(&mut self) {
        self.queues.is_open = true;
    }

    /// The transport has lost the server, or could not reach it. What it has received is still read.
    pub fn close(&mut self, reason: DisconnectReason) {
        self.queues.closed.get_or_insert(reason);
    }

    /// Takes a packet from the server.
    pub fn receive(&mut self, packet: &[u8]) {
        self.queues.packets.arrive(THE_SERVER, packet);
    }

    /// Gives `send` each packet that should leave now.
    pub fn drain(&mut self, mut send: impl FnMut(&[u8])) {
        let departures = &mut self.queues.packets.departures;
        for (_, packet) in departures.iter() {
            send(packet);
        }
        departures.clear();
    }

    pub(crate) fn lose(&mut self, cause: &str) {
        self.queues.lost.get_or_insert_with(|| cause.into());
    }
}
