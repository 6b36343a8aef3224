//! A UDP socket: the operating system's, or a virtual network's.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
};

use socket2::{Domain, Type};

use super::virtual_network::{VirtualNetwork, VirtualSocket};

/// The default buffers overflow when thousands of clients answer one round. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;

pub(super) enum Socket {
    Plain(UdpSocket),
    Virtual(VirtualSocket),
}

impl Socket {
    pub fn bind(address: SocketAddr, network: Option<&VirtualNetwork>) -> io::Result<Self> {
        if let Some(network) = network {
            return network.bind(address).map(Self::Virtual);
        }
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        // Where the system refuses this size, the default still works for a smaller game.
        _ = socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES);
        _ = socket.set_send_buffer_size(SOCKET_BUFFER_BYTES);
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        Ok(Self::Plain(socket.into()))
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Plain(socket) => socket.local_addr(),
            Self::Virtual(socket) => Ok(socket.address),
        }
    }

    pub fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        match self {
            Self::Plain(socket) => socket.recv_from(buffer),
            Self::Virtual(socket) => {
                let (peer, datagram) = socket.receive().ok_or(io::ErrorKind::WouldBlock)?;
                buffer[..datagram.len()].copy_from_slice(&datagram);
                Ok((datagram.len(), peer))
            }
        }
    }

    pub fn send_to(&self, datagram: &[u8], peer: SocketAddr) -> io::Result<()> {
        match self {
            Self::Plain(socket) => _ = socket.send_to(datagram, peer)?,
            Self::Virtual(socket) => socket.send(peer, datagram),
        }
        Ok(())
    }
}
