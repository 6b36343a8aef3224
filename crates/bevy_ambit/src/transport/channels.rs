//! renet's channels, and messages waiting to enter them.

use std::time::Duration;

use ambit_core::wire::{MAX_ENTITY_BYTES, stream::chunks};
use bevy_renet::renet::{ChannelConfig, ConnectionConfig, SendType};

/// renet repeats a reliable message at this fixed rate. Shorter would double the traffic on every
/// distant link; longer would make one loss a visible pause.
const RESEND_TIME: Duration = Duration::from_millis(200);
/// A peer that falls this far behind on a reliable channel is disconnected.
pub(super) const CHANNEL_BYTES: usize = 4 * MAX_ENTITY_BYTES;
/// More than a round's datagrams, since renet silently drops unreliable messages past it.
const BYTES_PER_FRAME: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    /// The handshake, actions and commits.
    Reliable,
    /// State, acknowledgements and pings.
    Unreliable,
    /// Entities too large for a datagram. Apart, so that they do not hold up commits.
    Bulk,
}

impl From<Channel> for u8 {
    fn from(channel: Channel) -> Self {
        channel as Self
    }
}

pub(super) fn config() -> ConnectionConfig {
    let channel = |channel: Channel| ChannelConfig {
        channel_id: channel.into(),
        max_memory_usage_bytes: CHANNEL_BYTES,
        send_type: match channel {
            Channel::Unreliable => SendType::Unreliable,
            _ => SendType::ReliableOrdered { resend_time: RESEND_TIME },
        },
    };
    // Earlier channels have first call on a frame's bytes.
    ConnectionConfig {
        available_bytes_per_tick: BYTES_PER_FRAME,
        server_channels_config: [Channel::Reliable, Channel::Unreliable, Channel::Bulk]
            .map(channel)
            .into(),
        client_channels_config: [Channel::Reliable, Channel::Unreliable].map(channel).into(),
    }
}

/// The messages for one peer that this frame has made.
#[derive(Default)]
pub(crate) struct Outbox(Vec<(Channel, Vec<u8>)>);

impl Outbox {
    pub fn unreliable(&mut self, message: Vec<u8>) {
        self.0.push((Channel::Unreliable, message));
    }

    pub fn reliable(&mut self, message: &[u8]) {
        self.0.extend(chunks(message).map(|chunk| (Channel::Reliable, chunk)));
    }

    pub fn bulk(&mut self, message: &[u8]) {
        self.0.extend(chunks(message).map(|chunk| (Channel::Bulk, chunk)));
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (Channel, Vec<u8>)> {
        self.0.drain(..)
    }
}
