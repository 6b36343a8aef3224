//! How packets travel. A game needs this module only to bring a transport of its own.
//!
//! Reliable messages go through bevy_renet's `RenetServer` or `RenetClient`, which Ambit inserts when
//! a session starts. By default Ambit also owns a UDP socket, and drives renetcode2 over it.
//!
//! With [`Listen::custom_transport`](crate::Listen::custom_transport) and
//! [`Connect::custom_transport`](crate::Connect::custom_transport) it opens no socket. Then, on
//! both sides alike, either move the packets yourself with [`ServerPackets`] and [`ClientPackets`],
//! or add any transport made for bevy_renet. With the latter, every message goes through renet, which
//! is slower, takes more datagrams, and reads packets that nothing has checked.
//!
//! After `disconnect`, renet's resource stays until the last reliable messages have arrived, for at
//! most [`linger`](crate::AmbitSettings::linger). Keep your transport running until it is gone.

#[doc(hidden)]
pub use crate::io::virtual_network::VirtualNetwork;
pub use crate::io::{
    packets::{ClientPackets, PeerId, ServerPackets},
    udp::server::ListeningOn,
};
