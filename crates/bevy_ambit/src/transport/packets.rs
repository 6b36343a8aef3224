//! Where a transport hands packets to Ambit, and takes them from it.

use ambit_core::wire::packet_buffer::PacketBuffer;
use bevy::{
    ecs::system::SystemParam,
    platform::collections::{HashMap, HashSet},
    prelude::*,
};
use bevy_renet::{RenetClient, RenetServer, renet};

use crate::{DisconnectReason, PlayerId};

/// A client's one peer, in the [`Dock`].
pub(crate) const THE_SERVER: u64 = 0;

/// What arrives in one frame beyond this is dropped, as a full socket would drop it.
const MAX_ARRIVED_BYTES: usize = 128 << 20;

/// On a remote [`Client`](crate::Client): the id by which the transport knows it.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Deref)]
pub struct PeerId(pub(crate) u64);

/// What passes between a transport and the connections in one frame.
#[derive(Resource, Default)]
pub(crate) struct Dock {
    /// Datagrams, by peer.
    pub arrivals: PacketBuffer<u64>,
    pub departures: PacketBuffer<u64>,
    /// The new peers whose packets pass through here, with who the transport says that each is.
    pub opened: HashMap<u64, Option<PlayerId>>,
    /// The peers closed since the arrivals were last read.
    just_closed: HashSet<u64>,
    /// Those of them that renet keeps for this frame, so that their last packets are read.
    closing: Vec<u64>,
    /// Why the transport closed a connection, which renet cannot carry.
    reasons: HashMap<u64, DisconnectReason>,
}

impl Dock {
    fn arrive(&mut self, peer: u64, packet: &[u8]) {
        if self.arrivals.size() < MAX_ARRIVED_BYTES {
            self.arrivals.push(peer, packet);
        }
    }

    pub fn clear_arrivals(&mut self) {
        self.arrivals.clear();
        self.just_closed.clear();
    }

    /// Call it at the end of a frame.
    pub fn finish_closing(&mut self, renet: &mut RenetServer) {
        for peer in self.closing.drain(..) {
            renet.remove_connection(peer);
        }
    }

    /// Why a client's transport has closed, if it has.
    pub fn lost_server(&self) -> Option<&DisconnectReason> {
        self.reasons.get(&THE_SERVER)
    }

    fn depart(&mut self, mut send: impl FnMut(u64, &[u8])) {
        self.departures.iter().for_each(|(peer, packet)| send(peer, packet));
        self.departures.clear();
    }

    /// Says why a connection ended.
    pub fn closed(&mut self, peer: u64, reason: renet::DisconnectReason) -> DisconnectReason {
        use renet::DisconnectReason::*;
        self.reasons.remove(&peer).unwrap_or_else(|| match reason {
            DisconnectedByClient | DisconnectedByServer => DisconnectReason::ClosedByPeer,
            PacketDeserialization(_) | ReceivedInvalidChannelId(_) | ReceiveChannelError { .. } => {
                DisconnectReason::Malformed(reason.to_string())
            }
            Transport | PacketSerialization(_) | SendChannelError { .. } => {
                DisconnectReason::Transport(reason.to_string())
            }
        })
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
    renet: If<ResMut<'w, RenetServer>>,
    dock: ResMut<'w, Dock>,
}

impl ServerPackets<'_> {
    /// A peer has connected. Give its `player` if the transport has authenticated it.
    pub fn open(&mut self, peer: u64, player: Option<PlayerId>) {
        if let Some(index) = self.dock.closing.iter().position(|other| *other == peer) {
            self.dock.closing.remove(index);
            self.renet.remove_connection(peer);
        }
        if self.dock.just_closed.remove(&peer) {
            // What has come from the id's last holder must not pass for the new one's.
            let arrivals = std::mem::take(&mut self.dock.arrivals);
            arrivals
                .iter()
                .filter(|it| it.0 != peer)
                .for_each(|(from, it)| self.dock.arrive(from, it));
        }
        if !self.renet.is_connected(peer) {
            self.dock.opened.insert(peer, player);
        }
        self.renet.add_connection(peer);
    }

    /// A peer has gone, or has been hung up on after [`closing`](Self::closing) listed it. It keeps
    /// its place for a while, unless `reason` is `ClosedByPeer`. What it has sent is still read.
    pub fn close(&mut self, peer: u64, reason: DisconnectReason) {
        self.dock.just_closed.insert(peer);
        if self.renet.is_connected(peer) {
            self.dock.reasons.insert(peer, reason);
            if self.dock.arrivals.iter().any(|(from, _)| from == peer) {
                if !self.dock.closing.contains(&peer) {
                    self.dock.closing.push(peer);
                }
                return;
            }
        }
        self.renet.remove_connection(peer);
    }

    /// The peers that the server is done with. Hang up on each, and [`close`](Self::close) it.
    pub fn closing(&self) -> Vec<u64> {
        let mut peers = self.renet.disconnections_id();
        // renet lists them in an order that differs from run to run.
        peers.sort_unstable();
        peers
    }

    /// Takes a packet from a peer.
    pub fn receive(&mut self, peer: u64, packet: &[u8]) {
        self.dock.arrive(peer, packet);
    }

    /// Gives `send` each packet that should leave now, with its peer.
    pub fn drain(&mut self, send: impl FnMut(u64, &[u8])) {
        self.dock.depart(send);
    }
}

/// Lets a client's transport pass packets to and from Ambit, as [`ServerPackets`] does for a
/// server. A system with it runs only between `connect` and the end of the session, and then until
/// its last reliable messages have arrived.
#[derive(SystemParam)]
pub struct ClientPackets<'w> {
    renet: If<ResMut<'w, RenetClient>>,
    dock: ResMut<'w, Dock>,
}

impl ClientPackets<'_> {
    /// The transport has reached the server. Calling this again does no harm.
    pub fn open(&mut self) {
        if self.renet.is_connecting() {
            self.dock.opened.insert(THE_SERVER, None);
            self.renet.set_connected();
        }
    }

    /// The transport has lost the server, or could not reach it. What it has received is still read.
    pub fn close(&mut self, reason: DisconnectReason) {
        self.dock.reasons.entry(THE_SERVER).or_insert(reason);
    }

    /// Takes a packet from the server.
    pub fn receive(&mut self, packet: &[u8]) {
        self.dock.arrive(THE_SERVER, packet);
    }

    /// Gives `send` each packet that should leave now.
    pub fn drain(&mut self, mut send: impl FnMut(&[u8])) {
        self.dock.depart(|_, packet| send(packet));
    }
}
