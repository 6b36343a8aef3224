//! Where to listen and what to connect to.

use std::net::SocketAddr;

/// How a server takes clients. An address such as `"127.0.0.1:5000"` converts into one.
#[derive(Clone, Debug)]
pub struct Listen {
    /// `None` for the game's own transport.
    pub(crate) address: Option<String>,
    pub(crate) allow_unauthenticated: bool,
}

impl Listen {
    /// Listens for UDP on `address`. Port 0 takes any free port, which
    /// [`ListeningOn`](crate::transport::ListeningOn) then gives.
    pub fn on(address: impl ToString) -> Self {
        Self { address: Some(address.to_string()), allow_unauthenticated: false }
    }

    /// Opens no socket: the game [brings a transport](crate::transport).
    pub fn custom_transport() -> Self {
        Self { address: None, allow_unauthenticated: false }
    }

    /// Allows an address other than loopback. Anyone who can reach it can then join, and anyone on
    /// the path can read the traffic.
    #[must_use]
    pub fn allow_unauthenticated(mut self) -> Self {
        self.allow_unauthenticated = true;
        self
    }
}

/// How a client reaches its server. An address such as `"127.0.0.1:5000"` converts into one.
#[derive(Clone, Debug)]
pub struct Connect {
    /// `None` for the game's own transport.
    pub(crate) address: Option<String>,
}

impl Connect {
    /// Connects over UDP to `address`. Looking up a host name blocks the frame.
    pub fn to(address: impl ToString) -> Self {
        Self { address: Some(address.to_string()) }
    }

    /// Opens no socket: the game [brings a transport](crate::transport).
    pub fn custom_transport() -> Self {
        Self { address: None }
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
