//! renet's channels, and messages waiting to enter them.

use ambit_core::{
    Version,
    reliable::{OutgoingMessages, RESEND_TIME},
    wire::{MAX_ENTITY_BYTES, MAX_MESSAGE_BYTES, commit::CommitEncoder, fragment},
};
use bevy_renet::renet::{ChannelConfig, ConnectionConfig, SendType};

/// What renet may hold of one channel, such as all that follows a lost reliable message.
pub(super) const CHANNEL_BYTES: usize = 4 * MAX_ENTITY_BYTES;
/// What it may hold of a client's unreliable messages, which is one frame's.
const UNRELIABLE_UPLOAD_BYTES: usize = 128 << 10;
/// More than a round's datagrams, since renet silently drops unreliable messages past it.
const BYTES_PER_FRAME: u64 = 512 << 10;
/// A connection ends when this much reliable data waits for it.
pub(crate) const MAX_BACKLOG_BYTES: usize = 8 * MAX_ENTITY_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    /// The handshake, actions, commits, granted writes and reliable messages.
    Reliable,
    /// State, acknowledgements, pings and unreliable messages.
    Unreliable,
}

impl From<Channel> for u8 {
    fn from(channel: Channel) -> Self {
        channel as Self
    }
}

pub(super) fn renet_config() -> ConnectionConfig {
    // The earlier channel has first call on a frame's bytes.
    let channels = |unreliable_bytes| {
        vec![
            ChannelConfig {
                channel_id: Channel::Reliable.into(),
                max_memory_usage_bytes: CHANNEL_BYTES,
                send_type: SendType::ReliableOrdered { resend_time: RESEND_TIME },
            },
            ChannelConfig {
                channel_id: Channel::Unreliable.into(),
                max_memory_usage_bytes: unreliable_bytes,
                send_type: SendType::Unreliable,
            },
        ]
    };
    ConnectionConfig {
        available_bytes_per_tick: BYTES_PER_FRAME,
        server_channels_config: channels(CHANNEL_BYTES),
        client_channels_config: channels(UNRELIABLE_UPLOAD_BYTES),
    }
}

/// When a message leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// In this frame.
    Now,
    /// It may [wait a little](super::coalescing) to share a datagram. It keeps its place in the order.
    Soon,
}

/// The messages for one peer that have not been sent yet.
#[derive(Default)]
pub(crate) struct Outbox {
    unreliable: OutgoingMessages,
    /// In fragments that each fit a packet.
    reliable: OutgoingMessages,
    /// If the last reliable message is one fragment of commits, the version of the last of those.
    last_commit: Option<Version>,
    /// Whether all that it holds may wait.
    can_wait: bool,
}

impl Outbox {
    pub fn unreliable(&mut self, message: &[u8]) {
        self.unreliable_with(Urgency::Now, message);
    }

    pub fn unreliable_with(&mut self, urgency: Urgency, message: &[u8]) {
        self.note_urgency(urgency);
        self.unreliable.push(message);
    }

    pub fn reliable(&mut self, message: &[u8]) {
        self.note_urgency(Urgency::Now);
        self.push_reliable(message);
    }

    /// Sends a commit reliably, in the same message as the one before if there is room.
    pub fn commit(&mut self, urgency: Urgency, commit: &CommitEncoder) {
        self.note_urgency(urgency);
        let size = CommitEncoder::MAX_HEADER_BYTES + commit.body().len();
        if size >= MAX_MESSAGE_BYTES {
            return self.push_reliable(&[&commit.header(None), commit.body()].concat());
        }
        let has_room =
            self.reliable.last_len().is_some_and(|length| length + size <= MAX_MESSAGE_BYTES);
        let previous = self.last_commit.replace(commit.version()).filter(|_| has_room);
        if previous.is_none() {
            self.reliable.push(&fragment::WHOLE);
        }
        self.reliable.extend_last(&commit.header(previous), commit.body());
    }

    fn push_reliable(&mut self, message: &[u8]) {
        self.last_commit = None;
        for chunk in fragment::split(message) {
            self.reliable.push(&chunk);
        }
    }

    fn note_urgency(&mut self, urgency: Urgency) {
        self.can_wait = urgency == Urgency::Soon && (self.can_wait || self.is_empty());
    }

    /// Whether it holds a message that must leave in this frame, or enough to fill a datagram.
    pub fn is_urgent(&self) -> bool {
        !self.is_empty() && (!self.can_wait || self.size() >= MAX_MESSAGE_BYTES)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unreliable.is_empty() && self.reliable.is_empty()
    }

    pub fn is_overfull(&self) -> bool {
        self.reliable.size() > MAX_BACKLOG_BYTES
    }

    pub fn size(&self) -> usize {
        self.reliable.size() + self.unreliable.size()
    }

    pub fn append(&mut self, later: Self) {
        for message in later.unreliable.iter() {
            self.unreliable(message);
        }
        for chunk in later.reliable.iter() {
            self.reliable.push(chunk);
        }
        self.can_wait = false;
        self.last_commit = None;
    }

    /// Starts [fetching](ambit_core::cache) what its queue for a channel points to.
    #[inline]
    pub fn prefetch_buffer(&self, channel: Channel) {
        match channel {
            Channel::Reliable => self.reliable.prefetch(),
            Channel::Unreliable => self.unreliable.prefetch(),
        }
    }

    /// The same, for the messages that it holds.
    pub fn prefetch_messages(&self) {
        for queue in [&self.reliable, &self.unreliable].into_iter().filter(|it| !it.is_empty()) {
            queue.prefetch();
        }
    }

    pub fn has_reliable(&self) -> bool {
        !self.reliable.is_empty()
    }

    /// The fragments of reliable messages, for the channel to take from.
    pub(super) fn reliable_chunks(&mut self) -> &mut OutgoingMessages {
        &mut self.reliable
    }

    /// Past a frame's worth, they are dropped.
    pub fn drain_unreliable(&mut self, mut send: impl FnMut(&[u8])) {
        let mut total = 0;
        for message in self.unreliable.iter() {
            total += message.len() as u64;
            if total <= BYTES_PER_FRAME {
                send(message);
            }
        }
        self.unreliable.clear();
    }
}
