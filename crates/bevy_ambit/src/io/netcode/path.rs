//! Where a datagram comes from or goes to, on any transport.

use std::net::{IpAddr, SocketAddr};

use crate::io::added::socket::AddedPeer;

/// The two ends of a UDP datagram's way.
#[derive(Clone, Copy)]
pub(crate) struct UdpPath {
    pub peer: SocketAddr,
    /// Which of this machine's addresses the peer uses. `None` leaves the choice to the system.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for UdpPath {
    fn from(peer: SocketAddr) -> Self {
        Self { peer, local: None }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Path {
    Udp(UdpPath),
    Added(AddedPeer),
}

/// The far end of a [`Path`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Remote {
    Udp(SocketAddr),
    Added(AddedPeer),
}

impl Path {
    pub fn remote(self) -> Remote {
        match self {
            Self::Udp(path) => Remote::Udp(path.peer),
            Self::Added(peer) => Remote::Added(peer),
        }
    }

    /// The size of a datagram with its UDP and IP headers. An added transport's headers are not known.
    pub fn wire_bytes(self, datagram: &[u8]) -> u64 {
        let headers = match self {
            Self::Udp(path) if path.peer.ip().to_canonical().is_ipv4() => 28,
            Self::Udp(_) => 48,
            Self::Added(_) => 0,
        };
        datagram.len() as u64 + headers
    }
}

/// The transport that carries one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TransportInUse {
    /// `"UDP"`, or the name that an added transport gives, such as `"WebTransport"` or `"WebSocket"`.
    pub name: &'static str,
    /// The id that an added transport has given the connection.
    pub connection: Option<u64>,
}
