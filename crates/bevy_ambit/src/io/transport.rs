//! Opens and closes whichever transport a [`Listen`] or a [`Connect`] asks for.
//!
//! It is all that the layers above know of transports, besides the packet queues.

use std::io;

use ambit_core::wire::messages::{Credential, Endpoint};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    added::registry::TransportAddress,
    drain::{DisconnectPacket, Drain},
    netcode::{
        client::{ClientEnd, EndedClient, Target},
        port::PortParam,
        server::{ListeningOn, ServerEnd},
        sockets::Sockets,
    },
    options::{Connect, Listen, Route},
    packets::{ClientQueues, ServerQueues},
    token::ConnectToken,
};

/// How clients reach this server. It exists while the server listens on a socket of Ambit's own.
#[cfg(feature = "sharding")]
#[derive(Resource)]
pub(crate) struct ServerEndpoint {
    pub address: std::net::SocketAddr,
    pub key: Option<super::token::TokenKey>,
}

#[derive(SystemParam)]
pub(crate) struct SessionTransport<'w, 's> {
    sockets: ResMut<'w, Sockets>,
    param: PortParam<'w>,
    commands: Commands<'w, 's>,
}

impl SessionTransport<'_, '_> {
    pub fn open_server(&mut self, listen: &Listen) -> io::Result<()> {
        if let Some(address) = &listen.address {
            let server =
                ServerEnd::bind(address, listen, &mut self.sockets.ended_servers, &self.param)?;
            let listening = server.address();
            info!("listening on {}", *listening);
            let address = server.transport_address();
            if !address.is_empty() {
                info!("listening on {address}");
                self.commands.insert_resource(TransportAddress(address));
            }
            #[cfg(feature = "sharding")]
            self.commands.insert_resource(ServerEndpoint {
                address: listen.public_addresses.first().copied().unwrap_or(*listening),
                key: listen.key.clone(),
            });
            self.commands.insert_resource(listening);
            self.sockets.server = Some(server);
        }
        self.commands.insert_resource(ServerQueues::new(listen.address.is_some()));
        Ok(())
    }

    pub fn open_client(&mut self, connect: Connect) -> io::Result<()> {
        let address = connect.address();
        let token = if let Route::Token(token, _) = connect.0 { Some(token) } else { None };
        self.sockets.client = match &address {
            Some(address) => {
                Some(ClientEnd::dial(Target { address, token, in_use: None }, &self.param)?)
            }
            None => None,
        };
        self.commands.insert_resource(ClientQueues::default());
        Ok(())
    }

    /// Closes the session's transport at once, whatever is still on its way.
    pub fn close(&mut self, disconnect_packet: DisconnectPacket) {
        self.close_sockets(disconnect_packet);
        self.commands.remove_resource::<ServerQueues>();
        self.commands.remove_resource::<ClientQueues>();
    }

    fn close_sockets(&mut self, disconnect_packet: DisconnectPacket) {
        if let Some(mut server) = self.sockets.server.take() {
            server.disconnect_packet = disconnect_packet;
        }
        self.sockets.standby.clear();
        if let Some(mut client) = self.sockets.client.take() {
            client.disconnect_packet = disconnect_packet;
        }
        #[cfg(feature = "sharding")]
        self.commands.remove_resource::<ServerEndpoint>();
        self.commands.remove_resource::<ListeningOn>();
        self.commands.remove_resource::<TransportAddress>();
    }

    /// Whether the session runs on a socket of Ambit's own, and so can be [drained](Self::drain).
    pub fn owns_socket(&self) -> bool {
        self.sockets.server.is_some() || self.sockets.client.is_some()
    }

    /// Says what a server's peers are told if it is drained, or dropped as in a panic.
    pub fn set_disconnect_packet(&mut self, disconnect_packet: DisconnectPacket) {
        if let Some(server) = &mut self.sockets.server {
            server.disconnect_packet = disconnect_packet;
        }
    }

    /// Keeps the sockets open apart from any new session, until `drain` is done. The packet queues stay, for the
    /// game's own transport.
    pub fn drain(&mut self, drain: Box<dyn Drain>) {
        if let Some(mut server) = self.sockets.server.take() {
            server.end_session(drain);
            self.sockets.ended_servers.push(server);
        } else if let Some(client) = self.sockets.client.take() {
            let standby = self.sockets.take_standby();
            let updated = self.param.time.elapsed();
            self.sockets.ended_clients.push(EndedClient { client, standby, drain, updated });
        }
        // The last messages go once at least, even if the app never runs another frame.
        self.sockets.linger(&mut self.param.context());
        self.close_sockets(DisconnectPacket::Send);
    }

    /// Dials one more server beside the present one. A token works once, so a handshake that is merely slow
    /// goes on.
    pub fn dial_standby(&mut self, endpoint: &Endpoint) -> io::Result<()> {
        let (server, token) = match &endpoint.credential {
            Credential::Open(address) => (*address, None),
            Credential::Token(bytes) => {
                let token = ConnectToken::from_bytes(bytes)?;
                (token.server(), Some(token))
            }
        };
        let udp_address = server.to_string();
        // A client stays on the sort of transport that has worked for it.
        let added = self.sockets.client.as_ref().filter(|client| !client.is_on_udp());
        let address = match added {
            Some(_) if !endpoint.transport_address.is_empty() => &endpoint.transport_address,
            _ => &udp_address,
        };
        let in_use = added.map(|client| client.transport().map(|transport| transport.name));

        let attempts = &mut self.sockets.standby;
        attempts.retain(|attempt| !attempt.has_ended());
        if attempts.iter().all(|attempt| attempt.address != *address) {
            attempts.push(match in_use {
                Some(in_use) => ClientEnd::dial(Target { address, token, in_use }, &self.param)?,
                None => ClientEnd::dial_udp(address, token, &self.param)?,
            });
        }
        Ok(())
    }

    pub fn has_standby(&self) -> bool {
        !self.sockets.standby.is_empty()
    }

    pub fn is_standby_connected(&self) -> bool {
        self.sockets.standby.iter().any(ClientEnd::is_connected)
    }

    pub fn drop_standby(&mut self) {
        self.sockets.standby.clear();
    }

    /// Makes the standby connection the client's own, and returns the address of its server.
    pub fn promote_standby(&mut self, disconnect_packet: DisconnectPacket) -> Option<String> {
        let client = self.sockets.take_standby()?;
        let address = client.address.clone();
        self.close(disconnect_packet);
        self.sockets.client = Some(client);
        self.commands.insert_resource(ClientQueues::default());
        Some(address)
    }
}

/// Whether this app is still telling a server the last things of an earlier session.
#[derive(SystemParam)]
pub(crate) struct LastSession<'w> {
    sockets: Res<'w, Sockets>,
}

impl LastSession<'_> {
    pub fn is_draining(&self) -> bool {
        !self.sockets.ended_clients.is_empty()
    }
}
