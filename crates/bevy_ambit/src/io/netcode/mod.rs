//! The UDP transport: one socket, with renetcode2's handshake and encryption.

pub(crate) mod admission;
pub(crate) mod client;
pub(crate) mod listener;
pub(crate) mod netcode_pool;
pub(crate) mod port;
pub(crate) mod server;
pub(crate) mod socket;
pub(crate) mod sockets;

/// A disconnect packet is not acknowledged, so it is repeated.
const DISCONNECT_REPEATS: usize = 3;
