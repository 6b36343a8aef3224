//! What a transport needs to know to keep an ended session's socket open for its last packets.

use std::time::Duration;

use ambit_core::wire::packet_buffer::PacketBuffer;

/// Whether to tell a peer that its connection is over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DisconnectPacket {
    Send,
    Withhold,
}

/// The connections of a session that has ended, which still have something to deliver.
pub(crate) trait Drain: Send + Sync {
    /// Whether this peer is still owed anything.
    fn is_waiting_for(&self, peer: u64) -> bool;

    /// Takes a packet from a peer.
    fn receive(&mut self, peer: u64, packet: &[u8], now: Duration);

    /// Gives up on a peer that has hung up.
    fn forget(&mut self, peer: u64);

    /// Adds the packets that are due to `out`.
    fn send(&mut self, out: &mut PacketBuffer<u64>, now: Duration);

    /// Gives up on the peers that have been silent for longer than `patience`.
    fn limit_silence(&mut self, patience: Duration);

    /// Whether a client should go on over its standby connection. It says so once.
    fn poll_switch(&mut self) -> bool {
        false
    }
}
