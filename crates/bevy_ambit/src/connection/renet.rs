//! renet's side of a connection. It carries the messages only for a transport that was made for bevy_renet.

use bevy_renet::renet::{Bytes, RenetClient, RenetServer};

use super::channels::{CHANNEL_BYTES, Channel};
use crate::shared::role::DisconnectReason;

/// renet's state for one connection, on either side.
pub(crate) trait Renet {
    /// The bytes of reliable messages that have been sent and not acknowledged.
    fn unacknowledged(&self) -> usize;
    fn send(&mut self, channel: Channel, message: Vec<u8>);
    fn is_open(&self) -> bool;
    fn receive(&mut self, channel: Channel) -> Option<Bytes>;
}

impl Renet for RenetClient {
    fn unacknowledged(&self) -> usize {
        CHANNEL_BYTES.saturating_sub(self.channel_available_memory(Channel::Reliable))
    }

    fn send(&mut self, channel: Channel, message: Vec<u8>) {
        self.send_message(channel, message);
    }

    fn is_open(&self) -> bool {
        self.is_connected()
    }

    fn receive(&mut self, channel: Channel) -> Option<Bytes> {
        self.receive_message(channel)
    }
}

/// With a peer's id. One that has just been removed has no room, sends nothing and reads nothing.
impl Renet for (&mut RenetServer, u64) {
    fn unacknowledged(&self) -> usize {
        CHANNEL_BYTES.saturating_sub(self.0.channel_available_memory(self.1, Channel::Reliable))
    }

    fn send(&mut self, channel: Channel, message: Vec<u8>) {
        self.0.send_message(self.1, channel, message);
    }

    fn is_open(&self) -> bool {
        self.0.is_connected(self.1)
    }

    fn receive(&mut self, channel: Channel) -> Option<Bytes> {
        self.0.receive_message(self.1, channel)
    }
}

/// Says why renet has ended a connection.
pub(crate) fn explain_disconnect(reason: bevy_renet::renet::DisconnectReason) -> DisconnectReason {
    use bevy_renet::renet::DisconnectReason::*;
    match reason {
        DisconnectedByClient | DisconnectedByServer => DisconnectReason::ClosedByPeer,
        PacketDeserialization(_) | ReceivedInvalidChannelId(_) | ReceiveChannelError { .. } => {
            DisconnectReason::malformed(reason)
        }
        Transport | PacketSerialization(_) | SendChannelError { .. } => {
            DisconnectReason::Transport(reason.to_string())
        }
    }
}
