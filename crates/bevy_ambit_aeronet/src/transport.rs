//! Ambit's side of the links.

use std::{collections::BTreeMap, io};

use aeronet_io::bytes::Bytes;
use bevy_ambit::transport::{DialOptions, ListenOptions, SocketEvent, Transport, TransportSocket};

use crate::link::{Link, NewLinks, Shared};

#[derive(Clone)]
pub(crate) struct Aeronet {
    pub scheme: &'static str,
    pub address: String,
    pub new_links: Shared<NewLinks>,
}

impl Transport for Aeronet {
    fn listen(&self, options: &ListenOptions) -> io::Result<Option<Box<dyn TransportSocket>>> {
        if options.is_private {
            let cause = format!("anyone who can reach it over {} could join", self.scheme);
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        let mut new_links = self.new_links.lock();
        new_links.last_server += 1;
        new_links.is_listening = true;
        Ok(Some(Box::new(Socket {
            transport: self.clone(),
            server: Some(new_links.last_server),
            connections: BTreeMap::new(),
        })))
    }

    fn dial(&self, options: &DialOptions) -> io::Result<Option<Box<dyn TransportSocket>>> {
        let mut words = options.address.split_whitespace();
        let Some(target) =
            words.find_map(|word| word.strip_prefix(self.scheme)?.strip_prefix("://"))
        else {
            return Ok(None);
        };
        let link = Link::default();
        self.new_links.lock().dialled.push((target.into(), link.clone()));
        let connections = [(0, Connection { link, is_open: false })].into();
        Ok(Some(Box::new(Socket { transport: self.clone(), server: None, connections })))
    }
}

struct Connection {
    link: Link,
    /// Whether Ambit has been told that it is open.
    is_open: bool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.link.lock().is_released = true;
    }
}

struct Socket {
    transport: Aeronet,
    /// A server's number. Only the latest takes new sessions, while earlier ones deliver their last messages.
    server: Option<u64>,
    connections: BTreeMap<u64, Connection>,
}

impl Socket {
    fn take_accepted(&mut self) {
        let mut new_links = self.transport.new_links.lock();
        if self.server == Some(new_links.last_server) {
            self.connections.extend(
                new_links
                    .accepted
                    .drain(..)
                    .map(|(id, link)| (id, Connection { link, is_open: false })),
            );
        }
    }
}

impl TransportSocket for Socket {
    fn receive(&mut self, handle: &mut dyn FnMut(SocketEvent)) {
        self.take_accepted();
        self.connections.retain(|&connection, Connection { link, is_open }| {
            let mut link = link.lock();
            if link.mtu.is_some() && !std::mem::replace(is_open, true) {
                handle(SocketEvent::Opened { connection, transport: self.transport.scheme });
            }
            for packet in link.incoming.drain(..) {
                handle(SocketEvent::Packet { connection, packet: &packet });
            }
            if let Some(cause) = &link.closed {
                handle(SocketEvent::Closed { connection, cause });
            }
            link.closed.is_none()
        });
    }

    fn max_packet_bytes(&self, connection: u64) -> usize {
        self.connections
            .get(&connection)
            .and_then(|connection| connection.link.lock().mtu)
            .unwrap_or(0)
    }

    fn send(&mut self, connection: u64, packet: &[u8]) {
        if let Some(connection) = self.connections.get(&connection) {
            connection.link.lock().outgoing.push(Bytes::copy_from_slice(packet));
        }
    }

    fn close(&mut self, connection: u64) {
        self.connections.remove(&connection);
    }

    fn address(&self) -> &str {
        &self.transport.address
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // Those that are taken here are released with the rest.
        self.take_accepted();
        let mut new_links = self.transport.new_links.lock();
        new_links.is_listening &= self.server != Some(new_links.last_server);
    }
}
