//! Where a transport hands packets to Ambit, and takes them from it.

use ambit_core::wire::packet_buffer::PacketBuffer;
use bevy::{ecs::system::SystemParam, platform::collections::HashSet, prelude::*};

use super::token::PlayerId;
use crate::shared::role::DisconnectReason;

/// A client's one peer.
pub(crate) const THE_SERVER: u64 = 0;

/// What arrives in one frame beyond this is dropped, as a full socket would drop it.
const MAX_ARRIVED_BYTES: usize = 128 << 20;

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
}

pub(crate) enum PeerEvent {
    Opened { peer: u64, player: Option<PlayerId> },
    Closed { peer: u64, reason: DisconnectReason, has_unread_packets: bool },
}

impl ServerQueues {
    pub fn clear_arrivals(&mut self) {
        self.packets.arrivals.clear();
        self.just_closed.clear();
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
}

/// Datagrams, by peer.
#[derive(Default)]
pub(crate) struct PacketQueues {
    pub arrivals: PacketBuffer<u64>,
    pub departures: PacketBuffer<u64>,
}

impl PacketQueues {
    fn arrive(&mut self, peer: u64, packet: &[u8]) {
        if self.arrivals.size() < MAX_ARRIVED_BYTES {
            self.arrivals.push(peer, packet);
        }
    }

    fn depart(&mut self, mut send: impl FnMut(u64, &[u8])) {
        for (peer, packet) in self.departures.iter() {
            send(peer, packet);
        }
        self.departures.clear();
    }
}

/// Lets a server's transport pass packets to and from Ambit. A system with it runs only while the
/// app listens, and then until its last reliable messages have arrived.
///
/// Call [`receive`](Self::receive) in [`ReceivePackets`](crate::AmbitSystems::ReceivePackets) and
/// [`drain`](Self::drain) in [`SendPackets`](crate::AmbitSystems::SendPackets). Packets are under
/// 1,300 bytes, and may be lost, repeated or reordered. The transport chooses the ids.
#[derive(SystemParam)]
pub struct ServerPackets<'w> {
    queues: If<ResMut<'w, ServerQueues>>,
}

impl ServerPackets<'_> {
    /// A peer has connected. Give its `player` if the transport has authenticated it.
    pub fn open(&mut self, peer: u64, player: Option<PlayerId>) {
        if self.queues.just_closed.remove(&peer) {
            // What has come from the id's last holder must not pass for the new one's.
            let arrivals = std::mem::take(&mut self.queues.packets.arrivals);
            for (from, packet) in arrivals.iter().filter(|(from, _)| *from != peer) {
                self.queues.packets.arrive(from, packet);
            }
        }
        self.queues.events.push(PeerEvent::Opened { peer, player });
    }

    /// A peer has gone, or has been hung up on after [`closing`](Self::closing) listed it. It keeps
    /// its place for a while, unless `reason` is `ClosedByPeer`. What it has sent is still read.
    pub fn close(&mut self, peer: u64, reason: DisconnectReason) {
        self.queues.just_closed.insert(peer);
        self.queues.hang_ups.retain(|other| *other != peer);
        let has_unread_packets = self.queues.packets.arrivals.iter().any(|(from, _)| from == peer);
        self.queues.events.push(PeerEvent::Closed { peer, reason, has_unread_packets });
    }

    /// The peers that the server is done with. Hang up on each, and [`close`](Self::close) it.
    pub fn closing(&self) -> Vec<u64> {
        self.queues.hang_ups.clone()
    }

    /// Takes a packet from a peer.
    pub fn receive(&mut self, peer: u64, packet: &[u8]) {
        self.queues.packets.arrive(peer, packet);
    }

    /// Gives `send` each packet that should leave now, with its peer.
    pub fn drain(&mut self, send: impl FnMut(u64, &[u8])) {
        self.queues.packets.depart(send);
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
        self.queues.packets.depart(|_, packet| send(packet));
    }
}
