//! The netcode servers that share one socket.
//!
//! One netcode server scans all its clients for each datagram, refuses every token after its
//! 2,048th until one expires, and cannot turn its clock back. So there are many small ones, each is
//! replaced when it is used up, and none is told the wall clock's time.

use std::{net::SocketAddr, time::Duration};

use renetcode2::{NetcodeServer, ServerAuthentication, ServerConfig, ServerSocketConfig};

use crate::io::token::{NETCODE_PROTOCOL, TokenKey};

/// How many connections and handshakes one member holds.
const CAPACITY: usize = 128;
/// The size of netcode's table of tokens.
const MAX_TOKENS: usize = 2_048;

pub(super) struct NetcodePool {
    pool: Vec<Option<Member>>,
    key: Option<TokenKey>,
    /// The addresses that a token may be for.
    addresses: Vec<SocketAddr>,
}

struct Member {
    netcode: NetcodeServer,
    /// Its connections, and its handshakes that have not been given up.
    occupants: usize,
    tokens: usize,
    /// Netcode keeps the state of a handshake that never finishes.
    unfinished: usize,
}

impl Member {
    fn has_room(&self) -> bool {
        self.occupants < CAPACITY && self.unfinished < CAPACITY && self.tokens < MAX_TOKENS
    }
}

impl NetcodePool {
    pub fn new(key: Option<TokenKey>, addresses: Vec<SocketAddr>) -> Self {
        Self { pool: Vec::new(), key, addresses }
    }

    /// The index of a member that can take another handshake.
    pub fn find_room(&mut self) -> usize {
        let has_room = |member: &Option<Member>| member.as_ref().is_some_and(Member::has_room);
        if let Some(index) = self.pool.iter().position(has_room) {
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
        let index = self.pool.iter().position(Option::is_none).unwrap_or_else(|| {
            self.pool.push(None);
            self.pool.len() - 1
        });
        self.pool[index] = Some(Member { netcode, occupants: 0, tokens: 0, unfinished: 0 });
        index
    }

    fn member(&mut self, index: usize) -> &mut Member {
        self.pool[index].as_mut().expect("a member is kept while it has room or an occupant")
    }

    pub fn netcode(&mut self, index: usize) -> &mut NetcodeServer {
        &mut self.member(index).netcode
    }

    /// Notes that netcode has accepted a new token, whose holder now occupies the member.
    pub fn begin_handshake(&mut self, index: usize) {
        let member = self.member(index);
        member.occupants += 1;
        member.tokens += 1;
        member.unfinished += 1;
    }

    pub fn finish_handshake(&mut self, index: usize) {
        self.member(index).unfinished -= 1;
    }

    /// Notes that a connection has ended, or that a handshake has been given up.
    pub fn vacate(&mut self, index: usize) {
        let member = self.member(index);
        member.occupants -= 1;
        if member.occupants == 0 && !member.has_room() {
            self.pool[index] = None;
        }
    }

    /// Netcode needs the time only to space its keep-alives.
    pub fn advance(&mut self, step: Duration) {
        for member in self.pool.iter_mut().flatten() {
            member.netcode.update(step);
        }
    }
}
