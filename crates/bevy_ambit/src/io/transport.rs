//! Opens and closes whichever transport a [`Listen`] or a [`Connect`] asks for.
//!
//! It is all that the layers above know of transports, besides the packet queues.

use std::io;

use ambit_core::wire::messages::Endpoint;
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    drain::{DisconnectPacket, Drain},
    options::{Connect, Listen, Route},
    packets::{ClientQueues, ServerQueues},
    token::ConnectToken,
    udp::{
        client::{EndedClient, UdpClient},
        port::PortParam,
        server::{ListeningOn, UdpServer},
        sockets::Sockets,
    },
};

/// How clients reach this server. It exists while the server listens on a socket of Ambit's own.
#[cfg(feature = "sharding")]
#[derive(Resource)]
pub(crate) struct ServerEndpoint {
    pub address: std::net::SocketAddr,
    pub key: Option<super::token::TokenKey>,
}

#[derive(SystemParam)]
pub(crate) struct Transport<'w, 's> {
    sockets: ResMut<'w, Sockets>,
    param: PortParam<'w>,
    commands: Commands<'w, 's>,
}

impl Transport<'_, '_> {
    pub fn open_server(&mut self, listen: &Listen) -> io::Result<()> {
        if let Some(address) = &listen.address {
            let server =
                UdpServer::bind(address, listen, &mut self.sockets.ended_servers, &self.param)?;
            let listening = server.address();
            info!("listening on {}", *listening);
            #[cfg(feature = "sharding")]
            self.commands.insert_resource(ServerEndpoint {
                address: listen.public_addresses.first().copied().unwrap_or(*listening),
                key: listen.key.clone(),
            });
            self.commands.insert_resource(listening);
            self.sockets.server = Some(server);
        }
        self.commands.insert_resource(ServerQueues::default());
        Ok(())
    }

    pub fn open_client(&mut self, Connect(route): Connect) -> io::Result<()> {
        self.sockets.client = match route {
            Route::Address(address) => Some(UdpClient::dial(&address, &self.param)?),
            Route::Token(token) => Some(UdpClient::with_token(token, &self.param)?),
            Route::Custom => None,
        };
        self.commands.insert_resource(ClientQueues::default());
        Ok(())
    }

    /// Closes the session's transport at once, whatever is still on its way.
    pub fn close(&mut self, disconnect_packet: DisconnectPacket) {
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
        self.commands.remove_resource::<ServerQueues>();
        self.commands.remove_resource::<ClientQueues>();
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

    /// Like [`close`](Self::close), but the socket stays open apart from any new session until `drain` is done.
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
        self.close(DisconnectPacket::Send);
    }

    /// Dials one more server beside the present one. A token works once, so a handshake that is merely slow
    /// goes on.
    pub fn dial_standby(&mut self, endpoint: &Endpoint) -> io::Result<()> {
        let client = match endpoint {
            Endpoint::Open(address) => UdpClient::dial(&address.to_string(), &self.param)?,
            Endpoint::Token(bytes) => {
                UdpClient::with_token(ConnectToken::from_bytes(bytes)?, &self.param)?
            }
        };
        let attempts = &mut self.sockets.standby;
        attempts.retain(|attempt| !attempt.netcode.is_disconnected());
        if attempts
            .iter()
            .all(|attempt| attempt.netcode.server_addr() != client.netcode.server_addr())
        {
            attempts.push(client);
        }
        Ok(())
    }

    pub fn has_standby(&self) -> bool {
        !self.sockets.standby.is_empty()
    }

    pub fn is_standby_connected(&self) -> bool {
        self.sockets.standby.iter().any(|attempt| attempt.netcode.is_connected())
    }

    pub fn drop_standby(&mut self) {
        self.sockets.standby.clear();
    }

    /// Makes the standby connection the client's own, and returns the address of its server.
    pub fn promote_standby(&mut self, disconnect_packet: DisconnectPacket) -> Option<String> {
        let client = self.sockets.take_standby()?;
        let address = client.netcode.server_addr().to_string();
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
