//! The transports that an app has added.

use std::{fmt, io};

use bevy::prelude::*;

use super::{
    interface::{DialOptions, ListenOptions, Transport},
    socket::AddedSocket,
};

/// Adds transports to an app.
pub trait TransportAppExt: sealed::Sealed {
    /// Has the app listen with `transport` beside UDP, and dial with it the addresses that it knows. Transports
    /// are asked in the order in which they were added, and UDP last.
    fn add_transport(&mut self, transport: impl Transport) -> &mut Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::app::App {}
}

impl TransportAppExt for App {
    fn add_transport(&mut self, transport: impl Transport) -> &mut Self {
        self.world_mut().get_resource_or_init::<AddedTransports>().0.push(Box::new(transport));
        self
    }
}

/// What a client dials to reach this server over its added transports. It exists while the server listens
/// with one that has an address. It changes when a certificate does, so read it afresh for each client.
#[derive(Resource, Clone, Debug, PartialEq, Eq, Deref, Reflect)]
#[reflect(Resource)]
pub struct TransportAddress(pub(crate) String);

impl fmt::Display for TransportAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

#[derive(Resource, Default)]
pub(crate) struct AddedTransports(Vec<Box<dyn Transport>>);

impl AddedTransports {
    pub fn listen(&self, options: &ListenOptions) -> io::Result<Vec<AddedSocket>> {
        let mut sockets = Vec::new();
        for transport in &self.0 {
            sockets.extend(transport.listen(options)?.map(AddedSocket::new));
        }
        Ok(sockets)
    }

    /// `None` if no transport knows the address.
    pub fn dial(&self, options: &DialOptions) -> io::Result<Option<AddedSocket>> {
        for transport in &self.0 {
            if let Some(socket) = transport.dial(options)? {
                return Ok(Some(AddedSocket::new(socket)));
            }
        }
        Ok(None)
    }

    pub fn wait_at_exit(&self) {
        for transport in &self.0 {
            transport.wait_at_exit();
        }
    }
}
