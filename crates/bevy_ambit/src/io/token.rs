//! Connect tokens: how a server knows who a client is.

use std::{fmt, hash::Hash, io, net::SocketAddr, time::Duration};

use bevy::prelude::*;
use renetcode2::{NETCODE_KEY_BYTES, NETCODE_USER_DATA_BYTES, generate_random_bytes};
use serde::{Deserialize, Serialize};

use super::{virtual_network::VirtualNetwork, wall_clock::system_time};

/// Netcode drops a peer with another id unheard. Ambit's own hello checks the rest, and says why.
pub(super) const NETCODE_PROTOCOL: u64 = u64::from_be_bytes(*b"ambit\0\0\0");

/// The server remembers each token until it expires, so none may last longer than this.
const LONGEST_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

/// The game's own lasting name for a player, such as an account number.
///
/// It is on the server's [`Client`](crate::Client) entity if the client joined with a token. A
/// player has one client at a time: joining again takes over from the older connection.
#[derive(
    Component,
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    Reflect,
)]
#[reflect(Component)]
pub struct PlayerId(pub u64);

/// The secret that a server shares with whatever logs its players in. Clients must never have it.
///
/// ```
/// # use {bevy_ambit::prelude::*, std::time::Duration};
/// let address = "127.0.0.1:5000".parse().unwrap();
/// let key = TokenKey::generate();
/// let listen = Listen::on(address).with_tokens(key.clone());
///
/// // In the login service, which passes the bytes to the player over HTTPS:
/// let bytes = key.issue(PlayerId(42), address, Duration::from_secs(30)).to_bytes();
///
/// // In the client:
/// let connect = Connect::with_token(ConnectToken::from_bytes(&bytes).unwrap());
/// ```
#[derive(Clone)]
pub struct TokenKey(pub(super) [u8; NETCODE_KEY_BYTES]);

impl fmt::Debug for TokenKey {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("TokenKey(..)")
    }
}

impl TokenKey {
    /// A new key, from the operating system's random numbers.
    pub fn generate() -> Self {
        Self(generate_random_bytes())
    }

    /// A key that was kept with [`to_bytes`](Self::to_bytes).
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The key, for keeping somewhere secret.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.0
    }

    /// A token that lets `player` join the server at `server` once, within `lifetime` (at most a
    /// day). The server must already be listening, since it cannot know whether an older token was
    /// used before it started.
    pub fn issue(&self, player: PlayerId, server: SocketAddr, lifetime: Duration) -> ConnectToken {
        let id = u64::from_le_bytes(generate_random_bytes());
        self.issue_at(system_time(), id, player, server, lifetime)
    }

    /// Issues a token by the wall clock of this app, which is `network`'s if it has one.
    pub(crate) fn issue_in(
        &self,
        network: Option<&VirtualNetwork>,
        player: PlayerId,
        server: SocketAddr,
        lifetime: Duration,
    ) -> ConnectToken {
        match network {
            Some(network) => network.issue(self, player, server, lifetime),
            None => self.issue(player, server, lifetime),
        }
    }

    pub(super) fn issue_at(
        &self,
        now: Duration,
        id: u64,
        player: PlayerId,
        server: SocketAddr,
        lifetime: Duration,
    ) -> ConnectToken {
        let claims = Claims { token: id, player, issued: now.as_micros() as u64 };
        // Netcode counts whole seconds from the start of this one.
        let end = now + lifetime.min(LONGEST_LIFETIME);
        let seconds = end.as_secs() - now.as_secs()
            + u64::from(end.subsec_nanos() > 0 && !lifetime.is_zero());
        // Ambit times connections out itself, so netcode's timeout is turned off.
        let token = renetcode2::ConnectToken::generate(
            now,
            NETCODE_PROTOCOL,
            seconds,
            claims.token,
            -1,
            0,
            vec![server],
            Some(&claims.encode()),
            &self.0,
        );
        ConnectToken(Box::new(
            token.expect("one address is a valid list, and the buffers are netcode's own"),
        ))
    }
}

/// What the sealed part of a token tells the server.
pub(super) struct Claims {
    /// Netcode's client id, which is new for each token, so that a player can return while the
    /// server still holds the old connection.
    pub token: u64,
    pub player: PlayerId,
    /// In microseconds.
    pub issued: u64,
}

impl Claims {
    fn encode(&self) -> [u8; NETCODE_USER_DATA_BYTES] {
        let mut bytes = [0; NETCODE_USER_DATA_BYTES];
        bytes[..24].copy_from_slice(
            [self.token, self.player.0, self.issued].map(u64::to_le_bytes).as_flattened(),
        );
        bytes
    }

    pub fn decode(bytes: &[u8; NETCODE_USER_DATA_BYTES]) -> Self {
        let word = |n: usize| u64::from_le_bytes(bytes.as_chunks().0[n]);
        Self { token: word(0), player: PlayerId(word(1)), issued: word(2) }
    }
}

/// Lets one client join one server once. It holds that connection's keys, so pass it to the player
/// over a secure channel.
#[derive(Clone)]
pub struct ConnectToken(pub(super) Box<renetcode2::ConnectToken>);

impl fmt::Debug for ConnectToken {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "ConnectToken({})", self.server())
    }
}

impl ConnectToken {
    /// About 1,200 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.0.write(&mut bytes).expect("writing to a vector cannot fail");
        bytes
    }

    /// Reads the result of [`to_bytes`](Self::to_bytes).
    pub fn from_bytes(mut bytes: &[u8]) -> io::Result<Self> {
        let token = renetcode2::ConnectToken::read(&mut bytes).ok();
        // Netcode panics on a token with no address, or one that expires before it was made.
        let sound = token.filter(|t| {
            t.server_addresses[0].is_some() && t.create_timestamp <= t.expire_timestamp
        });
        sound.map(|token| Self(Box::new(token))).ok_or_else(|| {
            io::Error::new(
                io::ErrorKind::InvalidData,
                "this is not a connect token, or it is damaged; get a new one",
            )
        })
    }

    /// The server that it is for.
    pub fn server(&self) -> SocketAddr {
        self.0.server_addresses[0].expect("every token has been checked for an address")
    }
}
