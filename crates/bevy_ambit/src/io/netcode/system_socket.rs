//! The operating system's UDP sockets. A browser has none.

use std::{
    io::{self, IoSliceMut, Read},
    net::{SocketAddr, UdpSocket},
};

use bevy::prelude::*;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Type};

use super::path::UdpPath;

/// The default buffers overflow when thousands of clients answer one round. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// quinn-udp turns on generic receive offload, so one read can hold this much of one peer's datagrams.
const COALESCED_BYTES: usize = 1 << 16;

pub(super) enum SystemSocket {
    Plain(UdpSocket),
    Wildcard(Box<WildcardSocket>),
}

impl SystemSocket {
    /// A client's socket, whose peer takes a datagram from any of this machine's addresses.
    pub fn for_client(address: SocketAddr) -> io::Result<Self> {
        bind(address).map(Self::Plain)
    }

    /// A server's socket, which answers each peer from the address that the peer has dialled.
    pub fn for_server(address: SocketAddr) -> io::Result<Self> {
        if address.ip().is_unspecified() {
            match WildcardSocket::new(bind(address)?) {
                Ok(socket) => return Ok(Self::Wildcard(Box::new(socket))),
                Err(cause) => warn!(
                    "this system cannot tell which of its addresses a client has dialled ({cause}); \
                     if it has several, listen on the one that clients use"
                ),
            }
        }
        Self::for_client(address)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Plain(socket) => socket.local_addr(),
            Self::Wildcard(wildcard) => wildcard.socket.local_addr(),
        }
    }

    /// Reads one datagram, cut to the length of `buffer`.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, UdpPath)> {
        match self {
            Self::Plain(socket) => {
                socket.recv_from(buffer).map(|(length, peer)| (length, peer.into()))
            }
            Self::Wildcard(socket) => {
                let (mut datagram, path) = socket.receive()?;
                Ok((datagram.read(buffer)?, path))
            }
        }
    }

    pub fn send(&self, path: UdpPath, datagram: &[u8]) -> io::Result<()> {
        match self {
            Self::Plain(socket) => socket.send_to(datagram, path.peer).map(drop),
            Self::Wildcard(socket) => socket.send(path, datagram),
        }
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

    fn receive(&mut self) -> io::Result<(&[u8], UdpPath)> {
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
            UdpPath { peer: self.meta.addr, local: self.meta.dst_ip },
        ))
    }

    fn send(&self, path: UdpPath, datagram: &[u8]) -> io::Result<()> {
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
        let mut server = SystemSocket::for_server("0.0.0.0:0".parse().unwrap()).unwrap();
        let sender = WildcardSocket::new(bind("127.0.0.1:0".parse().unwrap()).unwrap()).unwrap();
        let contents = [[1; 1_000], [2; 1_000], [3; 1_000]].concat();
        let destination = SocketAddr::from(([127, 0, 0, 1], server.local_addr().unwrap().port()));
        for batch in contents[..2_500].chunks(1_000 * sender.state.max_gso_segments()) {
            let segment_size = Some(1_000);
            let transmit =
                Transmit { destination, ecn: None, contents: batch, segment_size, src_ip: None };
            sender.state.try_send((&sender.socket).into(), &transmit).unwrap();
        }
        if let SystemSocket::Wildcard(wildcard) = &server {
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
