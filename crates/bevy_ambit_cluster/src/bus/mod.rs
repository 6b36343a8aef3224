//! How packets get from one server to another.

pub(crate) mod memory;
#[cfg(feature = "services")]
pub(crate) mod nats;

use std::time::Duration;

use bevy_ambit::sharding::ServerId;

/// The most packets that wait to be sent or read. More are lost.
const MAX_WAITING: usize = 4_096;

/// Packets may be lost, repeated or reordered. No call waits.
pub(crate) trait Bus: Send + Sync {
    /// Starts to receive as `me`, in the cluster with this token.
    fn listen(&mut self, token: u64, me: ServerId);

    fn send(&mut self, to: ServerId, packet: Vec<u8>);

    /// `now` is for a bus that simulates delay.
    fn receive(&mut self, now: Duration) -> Option<Vec<u8>>;
}
