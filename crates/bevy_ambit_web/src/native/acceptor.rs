//! Takes a server's new connections through their handshakes.

use std::{sync::Arc, time::Duration};

use bevy::prelude::*;
use futures_util::{SinkExt, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::tungstenite::{
    Message,
    handshake::server::Request,
    protocol::{CloseFrame, frame::coding::CloseCode},
};
use wtransport::{
    Endpoint,
    endpoint::{IncomingSession, endpoint_side},
};

use super::{
    handshakes::Handshakes,
    hub::Hub,
    origins::Origins,
    rate::ReadRate,
    websocket::{self, ByteStream},
    webtransport::{self, Side},
};
use crate::{
    pipe::MAX_PACKET_BYTES,
    settings::{WEBSOCKET, WEBTRANSPORT},
};

/// With this many QUIC handshakes under way, a client must first show that it is at the address that it claims.
const VALIDATE_ADDRESSES_ABOVE: usize = 64;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

pub(super) struct Acceptor {
    pub hub: Arc<Hub>,
    pub origins: Origins,
    pub max_receive_rate: u32,
    /// `None` for plain WebSocket.
    pub tls: Option<TlsAcceptor>,
}

impl Acceptor {
    pub async fn accept_websockets(self: Arc<Self>, listener: TcpListener) {
        let handshakes = Handshakes::default();
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    warn_once!(
                        "cannot take a WebSocket connection: {error}; if files have run out, raise `ulimit -n`"
                    );
                    handshakes.evict();
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                    continue;
                }
            };
            let (this, handshake) = (self.clone(), handshakes.begin(peer.ip()));
            tokio::spawn(async move {
                if let Some(socket) = handshake.run(this.upgrade(stream)).await
                    && let Some(registration) =
                        this.hub.add(WEBSOCKET, |pipe| pipe.open(MAX_PACKET_BYTES))
                {
                    websocket::carry(
                        socket,
                        &registration.pipe,
                        ReadRate::above(this.max_receive_rate),
                    )
                    .await;
                }
            });
        }
    }

    async fn upgrade(&self, stream: TcpStream) -> Option<websocket::Socket> {
        websocket::tune(&stream);
        let stream: Box<dyn ByteStream> = match &self.tls {
            Some(tls) => Box::new(tls.accept(stream).await.ok()?),
            None => Box::new(stream),
        };
        let mut verdict = Ok(());
        let check_origin = |request: &Request, response| {
            let origin =
                request.headers().get("origin").map(|origin| origin.to_str().unwrap_or_default());
            verdict = self.origins.check(origin);
            Ok(response)
        };
        let upgrade = tokio_tungstenite::accept_hdr_async_with_config(
            stream,
            check_origin,
            Some(websocket::config()),
        );
        let mut socket = upgrade.await.ok()?;
        // A browser hides an HTTP refusal from the page, but shows it the reason in a close frame.
        if let Err(reason) = verdict {
            socket
                .close(Some(CloseFrame { code: CloseCode::Policy, reason: reason.into() }))
                .await
                .ok()?;
            socket.next().await;
            return None;
        }
        socket.send(Message::text(self.hub.address())).await.ok()?;
        Some(socket)
    }

    pub async fn accept_webtransports(self: Arc<Self>, endpoint: Endpoint<endpoint_side::Server>) {
        let handshakes = Handshakes::default();
        loop {
            let incoming = endpoint.accept().await;
            if handshakes.count() > VALIDATE_ADDRESSES_ABOVE && !incoming.remote_address_validated()
            {
                incoming.retry();
                continue;
            }
            let (this, handshake) =
                (self.clone(), handshakes.begin(incoming.remote_address().ip()));
            tokio::spawn(async move {
                if let Some(connection) = handshake.run(this.open_session(incoming)).await
                    && let Some(registration) =
                        this.hub.add(WEBTRANSPORT, |pipe| webtransport::open(&connection, pipe))
                {
                    let rate = ReadRate::above(this.max_receive_rate);
                    webtransport::carry(&connection, &registration.pipe, rate, Side::Server).await;
                }
            });
        }
    }

    async fn open_session(&self, incoming: IncomingSession) -> Option<wtransport::Connection> {
        let request = incoming.await.ok()?;
        if self.origins.check(request.origin()).is_err() {
            request.forbidden().await;
            return None;
        }
        request.accept().await.ok()
    }
}
