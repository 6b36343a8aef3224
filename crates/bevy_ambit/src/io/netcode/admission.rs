//! Lets each connect token be used once and in time, whatever the wall clock does.

use std::{collections::HashMap, time::Duration};

use crate::io::token::{Claims, PlayerId};

/// Where a connection request has its token's expiry: after the type, version and protocol.
const EXPIRY_AT: usize = 1 + 13 + 8;
/// A token is remembered this long after it has expired, in case the wall clock steps back.
const KEPT_AFTER_EXPIRY: Duration = Duration::from_secs(3_600);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// How far a login service's clock may be ahead of a server's that has stepped back.
const SKEW: Duration = Duration::from_secs(5);

struct Seen {
    /// By the wall clock.
    expires: Duration,
    /// By the server's uptime, which no step of the wall clock changes.
    kept_until: Duration,
}

/// Grows only with valid tokens, and so no faster than the game issues them.
pub(super) struct TokenAdmission {
    /// The wall clock now, when the server started, and the earliest that it has shown since.
    now: Duration,
    started: Duration,
    earliest: Duration,
    uptime: Duration,
    seen: HashMap<u64, Seen>,
    next_sweep: Duration,
}

impl TokenAdmission {
    pub fn new(now: Duration) -> Self {
        Self {
            now,
            started: now,
            earliest: now,
            uptime: Duration::ZERO,
            seen: HashMap::new(),
            next_sweep: Duration::ZERO,
        }
    }

    /// Takes the wall clock's time, after a frame of length `step`.
    pub fn advance(&mut self, now: Duration, step: Duration) {
        if now < self.now {
            // The clock may have stepped at the start of the frame.
            self.earliest = self.earliest.min(now.saturating_sub(step));
        }
        self.now = now;
        self.uptime += step;
        if self.uptime >= self.next_sweep {
            self.seen.retain(|_, seen| seen.expires > now || seen.kept_until > self.uptime);
            self.next_sweep = self.uptime + SWEEP_INTERVAL;
        }
    }

    /// When the token in a connection request expires, unless it has. A sender who changes that
    /// time fails netcode's check of the request.
    pub fn expiry(&self, request: &[u8]) -> Option<Duration> {
        let seconds = request.get(EXPIRY_AT..)?.first_chunk()?;
        Some(Duration::from_secs(u64::from_le_bytes(*seconds))).filter(|time| *time > self.now)
    }

    /// Whether a valid token may begin a handshake, which it may once. Two netcode servers that both
    /// answered one token would encrypt under one key with the same nonces.
    pub fn spend(&mut self, token: u64, expires: Duration) -> bool {
        let left = expires.saturating_sub(self.now);
        let kept_until = (self.uptime + KEPT_AFTER_EXPIRY).saturating_add(left);
        self.seen.insert(token, Seen { expires, kept_until }).is_none()
    }

    /// The player whose handshake has just finished, unless its token is older than the server.
    pub fn admit(&self, token: u64, claims: &Claims) -> Option<PlayerId> {
        let issued = Duration::from_micros(claims.issued);
        // After a step back, a new token has an earlier date than the server's start.
        let is_new = issued >= self.started || (self.earliest..=self.now + SKEW).contains(&issued);
        // Netcode takes the claims from the challenge's answer, which could be another token's.
        (is_new && claims.token == token).then_some(claims.player)
    }
}
