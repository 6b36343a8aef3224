//! Lets each connect token be used once, across all of a socket's netcode servers.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use super::token::Claims;
use crate::PlayerId;

/// Where a connection request has its token's expiry: after the type, version and protocol.
const EXPIRY_AT: usize = 1 + 13 + 8;

struct Seen {
    address: SocketAddr,
    expires: u64,
    used: bool,
}

/// Grows only with valid tokens, and so no faster than the game issues them.
pub(super) struct Admission {
    started: u64,
    seen: HashMap<u64, Seen>,
    next_sweep: u64,
}

impl Admission {
    pub fn new(now: Duration) -> Self {
        Self { started: now.as_micros() as u64, seen: HashMap::new(), next_sweep: 0 }
    }

    /// If a datagram is a connection request, when its token expires. Believe it only once netcode
    /// has accepted the request.
    pub fn expiry(datagram: &[u8]) -> u64 {
        datagram
            .get(EXPIRY_AT..)
            .and_then(<[u8]>::first_chunk)
            .map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }

    /// Whether to answer a valid request. Two netcode servers that both answered one token would
    /// encrypt under one key with the same nonces.
    pub fn may_challenge(
        &mut self,
        token: u64,
        address: SocketAddr,
        expires: u64,
        now: Duration,
    ) -> bool {
        if now.as_secs() >= self.next_sweep {
            self.seen.retain(|_, seen| seen.expires >= now.as_secs());
            self.next_sweep = now.as_secs() + 10;
        }
        let seen = self.seen.entry(token).or_insert(Seen { address, expires, used: false });
        seen.address == address && !seen.used
    }

    /// The player whose handshake has just finished, if its token may be used.
    pub fn admit(&mut self, token: u64, address: SocketAddr, claims: &Claims) -> Option<PlayerId> {
        let seen = self.seen.get_mut(&token).filter(|seen| seen.address == address)?;
        let fresh = !std::mem::replace(&mut seen.used, true) && claims.issued >= self.started;
        // Netcode takes the claims from the challenge's answer, which could be another token's.
        (fresh && claims.token == token).then_some(claims.player)
    }
}
