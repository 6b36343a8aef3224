//! Ambit's own connections: renetcode2's handshake and encryption, over one UDP socket and the
//! [added transports](super::added).

pub(crate) mod admission;
pub(crate) mod client;
pub(crate) mod in_use;
pub(crate) mod listener;
pub(crate) mod netcode_pool;
pub(crate) mod path;
pub(crate) mod port;
pub(crate) mod server;
pub(crate) mod socket;
pub(crate) mod sockets;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod system_socket;

/// A disconnect packet is not acknowledged, so it is repeated.
const DISCONNECT_REPEATS: usize = 3;
