//! A UDP socket: the operating system's, or a virtual network's.

use std::{
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
};

use bevy::prelude::*;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Type};

use crate::io::virtual_network::{VirtualNetwork, VirtualSocket};

/// The default buffers overflow when thousands of clients answer one round. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// quinn-udp turns on generic receive offload, so one read can hold this much of one peer's datagrams.
const COALESCED_BYTES: usize = 1 << 16;

/// The two ends of a datagram's way.
#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub peer: SocketAddr,
    /// Which of this machine's addresses the peer uses. `None` leaves the choice to the system.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for Path {
    fn from(peer: SocketAddr) -> Self {
        Self { peer, local: None }
    }
}

pub(super) enum Socket {
    Plain(UdpSocket),
    Wildcard(Box<WildcardSocket>),
    Virtual(VirtualSocket),
}

impl Socket {
    /// A client's socket, whose peer takes a datagram from any of this machine's addresses.
    pub fn for_client(address: SocketAddr, network: Option<&VirtualNetwork>) -> io::Result<Self> {
        match network {
            Some(network) => network.bind(address).map(Self::Virtual),
            None => bind(address).map(Self::Plain),
        }
    }

    /// A server's socket, which answers each peer from the address that the peer has dialled.
    pub fn for_server(address: SocketAddr, network: Option<&VirtualNetwork>) -> io::Result<Self> {
        if network.is_none() && address.ip().is_unspecified() {
            match WildcardSocket::new(bind(address)?) {
                Ok(socket) => return Ok(Self::Wildcard(Box::new(socket))),
                Err(cause) => warn!(
                    "this system cannot tell which of its addresses a client has dialled ({cause}); \
                     if it has several, listen on the one that clients use"
                ),
            }
        }
        Self::for_client(address, network)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Plain(socket) => socket.local_addr(),
            Self::Wildcard(wildcard) => wildcard.socket.local_addr(),
            Self::Virtual(socket) => Ok(socket.address),
        }
    }

    /// Reads one datagram, cut to the length of `buffer`.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, Path)> {
        let mut copy = |datagram: &[u8]| {
            let length = datagram.len().min(buffer.len());
            buffer[..length].copy_from_slice(&datagram[..length]);
            length
        };
        match self {
            Self::Plain(socket) => {
                socket.recv_from(buffer).map(|(length, peer)| (length, peer.into()))
            }
            Self::Wildcard(socket) => {
                socket.receive().map(|(datagram, path)| (copy(datagram), path))
            }
            Self::Virtual(socket) => {
                let (path, datagram) = socket.receive().ok_or(io::ErrorKind::WouldBlock)?;
                Ok((copy(&datagram), path))
            }
        }
    }

    pub fn send(&self, path: Path, datagram: &[u8]) -> io::Result<()> {
        match self {
            Self::Plain(socket) => _ = socket.send_to(datagram, path.peer)?,
            Self::Wildcard(socket) => socket.send(path, datagram)?,
            Self::Virtual(socket) => socket.send(path, datagram),
        }
        Ok(())
    }
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        // The default differs between systems. One that cannot mix the two still serves IPv6.
        _ = socket.set_only_v6(false);
    }
    // Where the system refuses this size, the default still works for a smaller game.
    _ = socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    _ = socket.set_send_buffer_size(SOCKET_BUFFER_BYTES);
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// A socket on every address of this machine. Left to itself, the system would answer from the
/// address nearest to the peer, and neither the peer nor its router would take that for an answer.
///
/// quinn-udp also forbids fragmentation. Ambit's datagrams fit IPv6's smallest link of 1,280 bytes.
pub(super) struct WildcardSocket {
    socket: UdpSocket,
    state: UdpSocketState,
    /// The last read, which `meta` describes, and how much of it has been handed out.
    buffer: Vec<u8>,
    meta: RecvMeta,
    taken: usize,
}

impl WildcardSocket {
    fn new(socket: UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self { socket, state, buffer: vec![0; COALESCED_BYTES], meta: default(), taken: 0 })
    }

    fn receive(&mut self) -> io::Result<(&[u8], Path)> {
        if self.taken >= self.meta.len {
            let buffers = &mut [IoSliceMut::new(&mut self.buffer)];
            self.state.recv(
                (&self.socket).into(),
                buffers,
                std::slice::from_mut(&mut self.meta),
            )?;
            self.meta.len = self.meta.len.min(COALESCED_BYTES);
            self.taken = 0;
        }
        let start = self.taken;
        self.taken = self.meta.len.min(start + self.meta.stride.max(1));
        Ok((
            &self.buffer[start..self.taken],
            Path { peer: self.meta.addr, local: self.meta.dst_ip },
        ))
    }

    fn send(&self, path: Path, datagram: &[u8]) -> io::Result<()> {
        let transmit = Transmit {
            destination: path.peer,
            ecn: None,
            contents: datagram,
            segment_size: None,
            src_ip: path.local,
        };
        match self.state.try_send((&self.socket).into(), &transmit) {
            // The address may be one that cannot send, such as a broadcast address.
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                self.socket.send_to(datagram, path.peer).map(drop)
            }
            sent => sent,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_that_the_system_has_coalesced_are_read_one_by_one() {
        let mut server = Socket::for_server("0.0.0.0:0".parse().unwrap(), None).unwrap();
        let sender = WildcardSocket::new(bind("127.0.0.1:0".parse().unwrap()).unwrap()).unwrap();
        let contents = [[1; 1_000], [2; 1_000], [3; 1_000]].concat();
        let destination = SocketAddr::from(([127, 0, 0, 1], server.local_addr().unwrap().port()));
        for batch in contents[..2_500].chunks(1_000 * sender.state.max_gso_segments()) {
            let segment_size = Some(1_000);
            let transmit =
                Transmit { destination, ecn: None, contents: batch, segment_size, src_ip: None };
            sender.state.try_send((&sender.socket).into(), &transmit).unwrap();
        }
        if let Socket::Wildcard(wildcard) = &server {
            wildcard.socket.set_nonblocking(false).unwrap();
            wildcard.socket.set_read_timeout(Some(std::time::Duration::from_secs(10))).unwrap();
        }
        let mut buffer = [0; 1_400];
        for expected in contents[..2_500].chunks(1_000) {
            let (length, _) = server.receive(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], expected);
        }
    }
}
