//! The netcode servers that share one socket.
//!
//! One netcode server scans all its clients for each datagram, refuses every token after its
//! 2,048th until one expires, and cannot turn its clock back. So there are many small ones, each is
//! replaced when it is used up, and none is told the wall clock's time.

use std::{net::SocketAddr, time::Duration};

use renetcode2::{NetcodeServer, ServerAuthentication, ServerConfig, ServerSocketConfig};

use super::NETCODE_PROTOCOL;
use crate::TokenKey;

/// How many connections and handshakes one shard holds.
const CAPACITY: usize = 128;
/// The size of netcode's table of tokens.
const MAX_TOKENS: usize = 2_048;

pub(super) struct Shards {
    shards: Vec<Option<Shard>>,
    key: Option<TokenKey>,
    /// The addresses that a token may be for.
    addresses: Vec<SocketAddr>,
}

struct Shard {
    netcode: NetcodeServer,
    /// Its connections, and its handshakes that have not been given up.
    occupants: usize,
    tokens: usize,
    /// Netcode keeps the state of a handshake that never finishes.
    unfinished: usize,
}

impl Shard {
    fn has_room(&self) -> bool {
        self.occupants < CAPACITY && self.unfinished < CAPACITY && self.tokens < MAX_TOKENS
    }
}

impl Shards {
    pub fn new(key: Option<TokenKey>, addresses: Vec<SocketAddr>) -> Self {
        Self { shards: Vec::new(), key, addresses }
    }

    /// The index of a shard that can take another handshake.
    pub fn find_room(&mut self) -> usize {
        let has_room = |shard: &Option<Shard>| shard.as_ref().is_some_and(Shard::has_room);
        if let Some(index) = self.shards.iter().position(has_room) {
            return index;
        }
        let netcode = NetcodeServer::new(ServerConfig {
            current_time: Duration::ZERO,
            max_token_lifetime: 0,
            max_clients: CAPACITY,
            protocol_id: NETCODE_PROTOCOL,
            sockets: vec![ServerSocketConfig::new(self.addresses.clone())],
            authentication: match &self.key {
                Some(key) => ServerAuthentication::Secure { private_key: key.0 },
                None => ServerAuthentication::Unsecure,
            },
        });
        let index = self.shards.iter().position(Option::is_none).unwrap_or_else(|| {
            self.shards.push(None);
            self.shards.len() - 1
        });
        self.shards[index] = Some(Shard { netcode, occupants: 0, tokens: 0, unfinished: 0 });
        index
    }

    fn shard(&mut self, index: usize) -> &mut Shard {
        self.shards[index].as_mut().expect("a shard is kept while it has room or an occupant")
    }

    pub fn netcode(&mut self, index: usize) -> &mut NetcodeServer {
        &mut self.shard(index).netcode
    }

    /// Notes that netcode has accepted a new token, whose holder now occupies the shard.
    pub fn begin_handshake(&mut self, index: usize) {
        let shard = self.shard(index);
        shard.occupants += 1;
        shard.tokens += 1;
        shard.unfinished += 1;
    }

    pub fn finish_handshake(&mut self, index: usize) {
        self.shard(index).unfinished -= 1;
    }

    /// Notes that a connection has ended, or that a handshake has been given up.
    pub fn vacate(&mut self, index: usize) {
        let shard = self.shard(index);
        shard.occupants -= 1;
        if shard.occupants == 0 && !shard.has_room() {
            self.shards[index] = None;
        }
    }

    /// Netcode needs the time only to space its keep-alives.
    pub fn advance(&mut self, step: Duration) {
        for shard in self.shards.iter_mut().flatten() {
            shard.netcode.update(step);
        }
    }
}
