//! What carries a bot's datagrams.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::transport::RawConnection;
use bevy_ambit_testing::headless_app;
use bevy_ambit_web::WebPlugin;
use renetcode2::NETCODE_MAX_PACKET_BYTES;

use crate::Fallible;

const CONNECTING_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Over {
    Udp,
    WebTransport,
    WebSocket,
}

pub enum Dialer {
    Udp(SocketAddr),
    /// The app is there only for its transport.
    Web {
        app: Box<App>,
        address: String,
    },
}

impl Dialer {
    pub fn new(over: Over, server: SocketAddr, address: &str) -> Self {
        let web = match over {
            Over::Udp => return Self::Udp(server),
            Over::WebTransport => WebPlugin::default().only_webtransport(),
            Over::WebSocket => WebPlugin::default().only_websocket(),
        };
        Self::Web {
            app: Box::new(headless_app(|app| _ = app.add_plugins(web))),
            address: address.into(),
        }
    }

    pub fn dial(&self) -> Fallible<BotLink> {
        match self {
            Self::Udp(server) => {
                let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).map_err(|cause| {
                    format!("a bot cannot open a socket: {cause}; raise `ulimit -n`")
                })?;
                socket.connect(server)?;
                socket.set_nonblocking(true)?;
                Ok(BotLink::Udp(socket))
            }
            Self::Web { app, address } => Ok(BotLink::Web(Box::new(RawConnection::dial(
                app.world(),
                address,
                CONNECTING_TIME,
            )?))),
        }
    }
}

/// A datagram that cannot be sent or read is one more lost packet.
pub enum BotLink {
    Udp(UdpSocket),
    Web(Box<RawConnection>),
}

impl BotLink {
    pub fn receive(&mut self, mut handle: impl FnMut(&mut [u8])) {
        match self {
            Self::Udp(socket) => {
                let mut buffer = [0; NETCODE_MAX_PACKET_BYTES];
                while let Ok(length) = socket.recv(&mut buffer) {
                    handle(&mut buffer[..length]);
                }
            }
            Self::Web(connection) => connection.receive(|datagram| handle(&mut datagram.to_vec())),
        }
    }

    pub fn send(&mut self, datagram: &[u8]) {
        match self {
            Self::Udp(socket) => _ = socket.send(datagram),
            Self::Web(connection) => connection.send(datagram),
        }
    }
}
