//! Where to listen and what to connect to.

use std::net::SocketAddr;

use super::token::{ConnectToken, TokenKey};

/// How a server takes clients. An address such as `"127.0.0.1:5000"` converts into one.
#[derive(Clone, Debug)]
pub struct Listen {
    /// `None` for the game's own transport.
    pub(crate) address: Option<String>,
    pub(crate) allow_unauthenticated: bool,
    pub(crate) key: Option<TokenKey>,
    pub(crate) public_addresses: Vec<SocketAddr>,
}

impl Listen {
    /// Listens for UDP on `address`, and with every [added transport](crate::transport) beside it. Port 0 takes any free port, which
    /// [`ListeningOn`](crate::transport::ListeningOn) then gives.
    pub fn on(address: impl ToString) -> Self {
        Self { address: Some(address.to_string()), ..Self::custom_transport() }
    }

    /// Opens no socket: the game [brings a transport](crate::transport).
    pub fn custom_transport() -> Self {
        Self {
            address: None,
            allow_unauthenticated: false,
            key: None,
            public_addresses: Vec::new(),
        }
    }

    /// Admits only clients with a token from this key, and gives each its [`PlayerId`](crate::PlayerId).
    #[must_use]
    pub fn with_tokens(mut self, key: TokenKey) -> Self {
        self.key = Some(key);
        self
    }

    /// Also accepts tokens that were issued for `address`. A server needs this if clients reach it
    /// by another address than it listens on, as with `0.0.0.0` or behind a router.
    #[must_use]
    pub fn public_address(mut self, address: SocketAddr) -> Self {
        self.public_addresses.push(address);
        self
    }

    /// Allows an address other than loopback without tokens. Anyone who can reach it can then join,
    /// and anyone on the path can read the traffic.
    #[must_use]
    pub fn allow_unauthenticated(mut self) -> Self {
        self.allow_unauthenticated = true;
        self
    }
}

/// How a client reaches its server. An address such as `"127.0.0.1:5000"` converts into one, and
/// so does a [`ConnectToken`].
#[derive(Clone, Debug)]
pub struct Connect(pub(crate) Route);

#[derive(Clone, Debug)]
pub(crate) enum Route {
    Address(String),
    /// With what to dial, if that is not the server in the token.
    Token(ConnectToken, Option<String>),
    Custom,
}

impl Connect {
    /// Connects to a server that takes no tokens. It uses UDP, unless an [added transport](crate::transport) knows the
    /// address. With UDP, looking up a host name blocks the frame.
    pub fn to(address: impl ToString) -> Self {
        Self(Route::Address(address.to_string()))
    }

    /// Connects to the server that the token is for.
    pub fn with_token(token: ConnectToken) -> Self {
        Self(Route::Token(token, None))
    }

    /// Opens no socket: the game [brings a transport](crate::transport).
    pub fn custom_transport() -> Self {
        Self(Route::Custom)
    }

    /// Dials `address`, and keeps any token. That is how a client with a token reaches its server at a URL, such as
    /// the server's [`TransportAddress`](crate::transport::TransportAddress).
    #[must_use]
    pub fn at(self, address: impl ToString) -> Self {
        match self.0 {
            Route::Token(token, _) => Self(Route::Token(token, Some(address.to_string()))),
            Route::Address(_) | Route::Custom => Self::to(address),
        }
    }

    pub(crate) fn address(&self) -> Option<String> {
        match &self.0 {
            Route::Address(address) | Route::Token(_, Some(address)) => Some(address.clone()),
            Route::Token(token, None) => Some(token.server().to_string()),
            Route::Custom => None,
        }
    }

    pub(crate) fn has_token(&self) -> bool {
        matches!(self.0, Route::Token(..))
    }
}

impl From<ConnectToken> for Connect {
    fn from(token: ConnectToken) -> Self {
        Self::with_token(token)
    }
}

macro_rules! from_addresses {
    ($($address:ty),*) => {$(
        impl From<$address> for Listen {
            fn from(address: $address) -> Self {
                Self::on(address)
            }
        }

        impl From<$address> for Connect {
            fn from(address: $address) -> Self {
                Self::to(address)
            }
        }
    )*};
}

from_addresses!(&str, String, &String, SocketAddr);
