//! The gate between a transport and renet: it checks what comes in, and sends only what must go.

use std::collections::BTreeMap;

use ambit_core::wire::filter::{RenetPacket, classify};
use bevy::{
    ecs::system::SystemParam,
    platform::collections::{HashMap, HashSet},
    prelude::*,
};
use bevy_renet::{RenetClient, RenetServer, renet};

use super::{
    channels::{CHANNEL_BYTES, Channel},
    quietly,
};
use crate::{DisconnectReason, PlayerId};

/// A client's one peer, in [`Gates`].
pub(crate) const THE_SERVER: u64 = 0;

/// How far ahead of what has been read a client's reliable messages may be. renet counts only their
/// bytes, and a tiny one takes far more than that to hold.
const MAX_MESSAGES_AHEAD: u64 = 1 << 14;

/// On a remote [`Client`](crate::Client): the id by which the transport knows it.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Deref)]
pub struct PeerId(pub(crate) u64);

#[derive(Resource, Default)]
pub(crate) struct Gates {
    /// The peers that may have packets to send, and whether each is owed renet's acknowledgement.
    awake: BTreeMap<u64, bool>,
    /// Why the transport closed a connection, which renet cannot carry.
    reasons: HashMap<u64, DisconnectReason>,
    /// Who the transport says a new peer is, which renet cannot carry either.
    players: HashMap<u64, PlayerId>,
    /// How many reliable messages the server has read from each peer.
    read: HashMap<u64, u64>,
    /// The peers whose packets pass through here, and those of them with a packet not yet read.
    gated: HashSet<u64>,
    heard: HashSet<u64>,
}

impl Gates {
    pub fn wake(&mut self, peer: u64) {
        self.awake.entry(peer).or_default();
    }

    /// Whether renet may have messages from this peer. Asking renet costs far more than this does.
    pub fn take_news(&mut self, peer: u64) -> bool {
        self.heard.remove(&peer) || !self.gated.contains(&peer)
    }

    pub fn take_player(&mut self, peer: u64) -> Option<PlayerId> {
        self.players.remove(&peer)
    }

    pub fn count_reliable(&mut self, peer: u64) {
        *self.read.entry(peer).or_default() += 1;
    }

    /// Forgets a peer, and says why its connection ended.
    pub fn closed(&mut self, peer: u64, reason: renet::DisconnectReason) -> DisconnectReason {
        use renet::DisconnectReason::*;
        self.awake.remove(&peer);
        self.read.remove(&peer);
        self.gated.remove(&peer);
        self.heard.remove(&peer);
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

    /// Whether renet may read the packet. If not, the connection must end.
    fn admit(&mut self, peer: u64, packet: &[u8], most_ahead: u64) -> bool {
        let read = self.read.get(&peer).copied().unwrap_or(0);
        let cause = match classify(packet) {
            Ok(RenetPacket::Reliable { last_message })
                if last_message.saturating_sub(read) > most_ahead =>
            {
                "a reliable message is too far ahead"
            }
            Ok(RenetPacket::Reliable { .. }) => {
                self.awake.insert(peer, true);
                return true;
            }
            Ok(_) => return true,
            Err(cause) => cause.0,
        };
        self.reasons.insert(peer, DisconnectReason::Malformed(cause.into()));
        false
    }
}

/// renet acknowledges every packet, its acknowledgements included, in a datagram of its own. Only
/// reliable messages need that.
fn worth_sending(packets: Vec<Vec<u8>>, ack_owed: bool) -> impl Iterator<Item = Vec<u8>> {
    packets.into_iter().filter(move |packet| ack_owed || classify(packet) != Ok(RenetPacket::Ack))
}

/// Lets a server's transport pass packets to and from Ambit. A system with it runs only while the
/// app listens.
///
/// Call [`receive`](Self::receive) in [`ReceivePackets`](crate::AmbitSystems::ReceivePackets) and
/// [`drain`](Self::drain) in [`SendPackets`](crate::AmbitSystems::SendPackets). Packets are under
/// 1,300 bytes, and may be lost, repeated or reordered. The transport chooses the ids.
#[derive(SystemParam)]
pub struct ServerPackets<'w> {
    renet: If<ResMut<'w, RenetServer>>,
    gates: ResMut<'w, Gates>,
}

impl ServerPackets<'_> {
    /// A peer has connected. Give its `player` if the transport has authenticated it.
    pub fn open(&mut self, peer: u64, player: Option<PlayerId>) {
        self.gates.players.extend(player.map(|player| (peer, player)));
        self.gates.gated.insert(peer);
        self.renet.add_connection(peer);
    }

    /// A peer has gone (it keeps its place for a while, unless `reason` is `ClosedByPeer`), or has been hung up on after [`closing`](Self::closing) listed it.
    pub fn close(&mut self, peer: u64, reason: DisconnectReason) {
        if self.renet.is_connected(peer) {
            self.gates.reasons.insert(peer, reason);
        }
        self.renet.remove_connection(peer);
    }

    /// The peers that the server is done with. Hang up on each, and [`close`](Self::close) it.
    pub fn closing(&self) -> Vec<u64> {
        self.renet.disconnections_id()
    }

    /// Takes a packet from a peer.
    pub fn receive(&mut self, peer: u64, packet: &[u8]) {
        if !self.renet.is_connected(peer) {
            return;
        }
        if self.gates.admit(peer, packet, MAX_MESSAGES_AHEAD) {
            self.gates.heard.insert(peer);
            // The only error is an unknown peer, which has just been ruled out.
            _ = quietly(|| self.renet.process_packet_from(packet, peer));
        } else {
            self.renet.disconnect(peer);
        }
    }

    /// Gives `send` each packet that should leave now, with its peer.
    pub fn drain(&mut self, mut send: impl FnMut(u64, Vec<u8>)) {
        self.gates.awake.retain(|&peer, ack_owed| {
            let Ok(packets) = self.renet.get_packets_to_send(peer) else { return false };
            worth_sending(packets, std::mem::take(ack_owed)).for_each(|packet| send(peer, packet));
            self.renet.channel_available_memory(peer, Channel::Reliable) < CHANNEL_BYTES
        });
    }
}

/// Lets a client's transport pass packets to and from Ambit, as [`ServerPackets`] does for a
/// server. A system with it runs only between `connect` and the end of the session.
#[derive(SystemParam)]
pub struct ClientPackets<'w> {
    renet: If<ResMut<'w, RenetClient>>,
    gates: ResMut<'w, Gates>,
}

impl ClientPackets<'_> {
    /// The transport has reached the server. Calling this again does no harm.
    pub fn open(&mut self) {
        self.renet.set_connected();
    }

    /// The transport has lost the server, or could not reach it.
    pub fn close(&mut self, reason: DisconnectReason) {
        self.gates.reasons.entry(THE_SERVER).or_insert(reason);
        self.renet.disconnect_due_to_transport();
    }

    /// Takes a packet from the server.
    pub fn receive(&mut self, packet: &[u8]) {
        if self.gates.admit(THE_SERVER, packet, u64::MAX) {
            quietly(|| self.renet.process_packet(packet));
        } else {
            self.renet.disconnect_due_to_transport();
        }
    }

    /// Gives `send` each packet that should leave now.
    pub fn drain(&mut self, send: impl FnMut(Vec<u8>)) {
        if let Some(ack_owed) = self.gates.awake.remove(&THE_SERVER) {
            worth_sending(self.renet.get_packets_to_send(), ack_owed).for_each(send);
            if self.renet.channel_available_memory(Channel::Reliable) < CHANNEL_BYTES {
                self.gates.wake(THE_SERVER);
            }
        }
    }
}
