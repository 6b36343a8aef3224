//! A UDP socket: the operating system's, or a virtual network's.

use std::{
    io::{self, Read},
    net::SocketAddr,
};

use super::path::UdpPath;
#[cfg(not(target_family = "wasm"))]
use super::system_socket::SystemSocket;
use crate::io::virtual_network::{VirtualNetwork, VirtualSocket};

pub(super) enum Socket {
    #[cfg(not(target_family = "wasm"))]
    System(SystemSocket),
    Virtual(VirtualSocket),
}

impl Socket {
    pub fn for_client(address: SocketAddr, network: Option<&VirtualNetwork>) -> io::Result<Self> {
        match network {
            Some(network) => network.bind(address).map(Self::Virtual),
            #[cfg(not(target_family = "wasm"))]
            None => SystemSocket::for_client(address).map(Self::System),
            #[cfg(target_family = "wasm")]
            None => {
                Err(io::Error::other("a browser has no UDP; add `WebPlugin` from bevy_ambit_web"))
            }
        }
    }

    pub fn for_server(address: SocketAddr, network: Option<&VirtualNetwork>) -> io::Result<Self> {
        match network {
            Some(network) => network.bind(address).map(Self::Virtual),
            #[cfg(not(target_family = "wasm"))]
            None => SystemSocket::for_server(address).map(Self::System),
            #[cfg(target_family = "wasm")]
            None => Err(io::Error::other(
                "a browser cannot take connections; call `connect` or `play_offline`",
            )),
        }
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            #[cfg(not(target_family = "wasm"))]
            Self::System(socket) => socket.local_addr(),
            Self::Virtual(socket) => Ok(socket.address),
        }
    }

    /// Reads one datagram, cut to the length of `buffer`.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, UdpPath)> {
        match self {
            #[cfg(not(target_family = "wasm"))]
            Self::System(socket) => socket.receive(buffer),
            Self::Virtual(socket) => {
                let (path, datagram) = socket.receive().ok_or(io::ErrorKind::WouldBlock)?;
                Ok((datagram.as_slice().read(buffer)?, path))
            }
        }
    }

    pub fn send(&self, path: UdpPath, datagram: &[u8]) -> io::Result<()> {
        match self {
            #[cfg(not(target_family = "wasm"))]
            Self::System(socket) => socket.send(path, datagram)?,
            Self::Virtual(socket) => socket.send(path, datagram),
        }
        Ok(())
    }
}
