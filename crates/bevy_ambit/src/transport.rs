//! How packets travel. Ambit's own connections run over UDP, and over any transports that the game adds.
//!
//! | to | use |
//! | --- | --- |
//! | play in a browser | `WebPlugin`, from `bevy_ambit_web` |
//! | use Steam, or another of aeronet's transports | `AeronetPlugin`, from `bevy_ambit_aeronet` |
//! | add a transport, with tokens, encryption and a cluster's handoffs | [`Transport`] |
//! | carry unencrypted packets yourself, and say who each peer is | [`ServerPackets`] and [`ClientPackets`] |
//! | use a transport made for bevy_renet | `RenetServer` and `RenetClient`, which Ambit inserts when a session starts |
//!
//! A server can run all of these at once. For the last two a client calls
//! [`Connect::custom_transport`](crate::Connect::custom_transport), and a server that wants no socket of Ambit's
//! calls [`Listen::custom_transport`](crate::Listen::custom_transport). With bevy_renet's transports, every message goes
//! through renet, which is slower, takes more datagrams, and reads packets that nothing has checked.
//!
//! After `disconnect`, renet's resource stays until the last reliable messages of those two have arrived, for at
//! most [`linger`](crate::AmbitSettings::linger). Keep your transport running until it is gone.

#[doc(hidden)]
pub use crate::io::{added::raw::RawConnection, virtual_network::VirtualNetwork};
pub use crate::io::{
    added::{
        interface::{DialOptions, ListenOptions, SocketEvent, Transport, TransportSocket},
        registry::{TransportAddress, TransportAppExt},
    },
    netcode::{in_use::Transports, path::TransportInUse, server::ListeningOn},
    packets::{ClientPackets, PeerId, ServerPackets},
};
