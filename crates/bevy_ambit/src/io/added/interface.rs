//! What an added transport implements.

use std::{io, net::SocketAddr, time::Duration};

/// A way to carry packets beside UDP. Add one with [`add_transport`](super::registry::TransportAppExt::add_transport).
///
/// A transport needs no reliability, encryption or authentication of its own. Neither method may block.
/// Return an error from [`io::Error::other`], with words that name the cause and the cure.
pub trait Transport: Send + Sync + 'static {
    /// Starts to take connections, when the app listens on an address. The default takes none.
    ///
    /// If the game has asked for any free port, an error of the kind [`AddrInUse`](io::ErrorKind::AddrInUse) makes
    /// Ambit try another.
    fn listen(&self, _options: &ListenOptions) -> io::Result<Option<Box<dyn TransportSocket>>> {
        Ok(None)
    }

    /// Starts to connect, or returns `None` if the address is not one of this transport's.
    ///
    /// The socket reports one connection. If that cannot be made, it reports it closed, with the cause.
    fn dial(&self, _options: &DialOptions) -> io::Result<Option<Box<dyn TransportSocket>>> {
        Ok(None)
    }

    /// Runs when the app exits. It may block for a moment, until the last packets of dropped sockets have left.
    fn wait_at_exit(&self) {}
}

/// A server's connections over one transport, or a client's one connection. Dropping it closes them, after it has
/// sent what it was given.
///
/// The socket chooses the connections' ids, and uses none twice. No method may block. Packets may be lost,
/// repeated or reordered, so a socket whose link is full should drop them and not queue them for long.
pub trait TransportSocket: Send + Sync + 'static {
    /// Gives `handle` all that has happened since the last call. Ambit calls it once in a frame.
    fn receive(&mut self, handle: &mut dyn FnMut(SocketEvent));

    /// The largest packet that a connection carries now. Ambit splits larger ones, and it closes a
    /// connection that carries fewer than 256 bytes.
    fn max_packet_bytes(&self, connection: u64) -> usize;

    /// Takes a packet to send.
    fn send(&mut self, connection: u64, packet: &[u8]);

    /// Ends a frame's sending.
    fn flush(&mut self) {}

    /// Closes a connection. The socket need not report that.
    fn close(&mut self, connection: u64);

    /// On a server, what a client dials to reach this socket: words that spaces separate, each starting with
    /// a scheme such as `wss://`. It may change. A cluster gives it to the clients that it sends here.
    fn address(&self) -> &str {
        ""
    }
}

/// Something that has happened to a [`TransportSocket`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum SocketEvent<'a> {
    /// A connection can now carry packets.
    Opened {
        /// Its id.
        connection: u64,
        /// The name of its transport, such as `"WebSocket"`.
        transport: &'static str,
    },
    /// A packet has come.
    Packet {
        /// The connection that it came on.
        connection: u64,
        /// Its bytes.
        packet: &'a [u8],
    },
    /// A connection has ended, or could not be made.
    Closed {
        /// Its id.
        connection: u64,
        /// Why, in words for the player.
        cause: &'a str,
    },
}

/// What a [`Transport`] is told of a server that starts to listen.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListenOptions {
    /// The address of its UDP socket.
    pub address: SocketAddr,
    /// The address at which clients reach that socket.
    pub public_address: SocketAddr,
    /// Whether only this machine's user should join: it takes no tokens, and has not been opened to everyone.
    pub is_private: bool,
    /// Its [`max_clients`](crate::AmbitSettings::max_clients).
    pub max_clients: usize,
    /// Its [`max_receive_rate`](crate::AmbitSettings::max_receive_rate).
    pub max_receive_rate: u32,
}

/// What a [`Transport`] is told of a client that starts to connect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DialOptions<'a> {
    /// What the game gave to [`Connect`](crate::Connect), or else the token's server. On a move within a cluster it
    /// is the next server's [`TransportAddress`](super::registry::TransportAddress), or its UDP address if it has none.
    pub address: &'a str,
    /// On a move, the name of the transport that the client has used so far.
    pub in_use: Option<&'static str>,
    /// How long joining may take in all.
    pub timeout: Duration,
}
