//! The plugin, and the transport that it adds.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use bevy::prelude::*;
use bevy_ambit::transport::{DialOptions, Transport, TransportAppExt, TransportSocket};

use crate::{
    address::WebAddress,
    client::WebClient,
    login,
    platform::{self, Dialer},
    selection::Selection,
    settings::{LONGEST_RENEWAL_INTERVAL, PemFiles, Settings, WEBSOCKET},
};

/// Adds WebTransport and WebSocket. Add it to the server and to the clients.
///
/// A server takes WebSocket on the TCP port that has the number of its UDP port, and WebTransport on a second
/// UDP port. The defaults suit development, and need no certificate.
#[derive(Clone, Debug, Default)]
pub struct WebPlugin {
    settings: Settings,
}

impl WebPlugin {
    /// Server: takes WebTransport on this UDP port, which a firewall must let through. The default is any free port.
    #[must_use]
    pub fn webtransport_port(mut self, port: u16) -> Self {
        self.settings.webtransport_port = port;
        self
    }

    /// Server: uses a certificate for the name `host` from PEM files, for both transports. WebSocket is then `wss`,
    /// which a page on `https` needs. The files are read again when they change.
    ///
    /// Without this, WebTransport has a self-signed certificate, which clients pin by its hash.
    #[must_use]
    pub fn certificate(
        mut self,
        host: impl Into<String>,
        chain: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        self.settings.host = Some(host.into());
        self.settings.pem_files = Some(PemFiles { chain: chain.into(), key: key.into() });
        self
    }

    /// Server: sends clients to a proxy at `url`, such as `wss://example.com/game`, which ends TLS and passes plain
    /// WebSocket on to this server. WebTransport still comes directly, unless the server listens only on loopback.
    #[must_use]
    pub fn behind_proxy(mut self, url: impl Into<String>) -> Self {
        self.settings.proxy_url = Some(url.into());
        self
    }

    /// Server: lets in only the pages from these origins, such as `https://example.com`. A native client has no
    /// origin, and is not affected.
    ///
    /// By default any page may connect, except to a server that has neither tokens nor
    /// [`allow_unauthenticated`](bevy_ambit::Listen::allow_unauthenticated). That takes only pages from this machine.
    #[must_use]
    pub fn allow_origins(mut self, origins: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings.origins = Some(origins.into_iter().map(Into::into).collect());
        self
    }

    /// Server: renews the self-signed certificate this often. An address that has been handed out works for at least
    /// this long. The default, six days, is also the most.
    #[must_use]
    pub fn renew_every(mut self, interval: Duration) -> Self {
        self.settings.renewal_interval = interval.min(LONGEST_RENEWAL_INTERVAL);
        self
    }

    /// Both: leaves WebTransport out. UDP is not affected.
    #[must_use]
    pub fn only_websocket(mut self) -> Self {
        self.settings.uses_webtransport = false;
        self.settings.uses_websocket = true;
        self
    }

    /// Both: leaves WebSocket out. A client then needs the server's whole
    /// [`TransportAddress`](bevy_ambit::transport::TransportAddress).
    #[must_use]
    pub fn only_webtransport(mut self) -> Self {
        self.settings.uses_webtransport = true;
        self.settings.uses_websocket = false;
        self
    }

    /// Native client: trusts the certificates in this PEM file, besides the system's.
    #[must_use]
    pub fn trust(mut self, root_certificate: impl Into<PathBuf>) -> Self {
        self.settings.root_certificate = Some(root_certificate.into());
        self
    }

    /// Page: runs a frame this often while its tab is hidden, so that the player stays in the game. The default is
    /// 100 ms. With `None` the browser stops the frames, and the session times out.
    #[must_use]
    pub fn hidden_frame_interval(mut self, interval: Option<Duration>) -> Self {
        self.settings.hidden_frame_interval = interval;
        self
    }
}

impl Plugin for WebPlugin {
    fn build(&self, app: &mut App) {
        let settings = self.settings.clone();
        let dialer = Arc::new(Dialer::new(&settings));
        platform::set_up(app, &settings);
        app.add_plugins(login::plugin).add_transport(Web { settings, dialer });
    }
}

struct Web {
    settings: Settings,
    dialer: Arc<Dialer>,
}

impl Transport for Web {
    #[cfg(not(target_family = "wasm"))]
    fn listen(
        &self,
        options: &bevy_ambit::transport::ListenOptions,
    ) -> io::Result<Option<Box<dyn TransportSocket>>> {
        Ok(Some(Box::new(platform::WebServer::start(&self.settings, options)?)))
    }

    fn dial(&self, options: &DialOptions) -> io::Result<Option<Box<dyn TransportSocket>>> {
        if options.address.split_whitespace().any(|word| word.starts_with(login::TOKEN_PREFIX)) {
            return Err(io::Error::other(
                "that is the text of a `Login`; parse it as one, and connect with the result",
            ));
        }
        let mut address = match WebAddress::parse(options.address).map_err(io::Error::other)? {
            Some(address) => address,
            None => match platform::without_scheme(options.address) {
                Some(address) => address.map_err(io::Error::other)?,
                None => return Ok(None),
            },
        };
        // What has not worked for the last server would only delay the move to the next.
        let has_fallen_back = options.in_use == Some(WEBSOCKET) && address.websocket.is_some();
        let uses_webtransport = self.settings.uses_webtransport && !has_fallen_back;
        address.websocket.take_if(|_| !self.settings.uses_websocket);
        address.webtransport.take_if(|_| !uses_webtransport);
        if address.websocket.is_none() && address.webtransport.is_none() {
            return Err(io::Error::other(
                "`WebPlugin` is limited to a transport that this address lacks; give the server's whole `TransportAddress`",
            ));
        }
        let selection =
            Selection::new(self.dialer.clone(), address, uses_webtransport, options.timeout);
        Ok(Some(Box::new(WebClient::new(selection))))
    }

    #[cfg(not(target_family = "wasm"))]
    fn wait_at_exit(&self) {
        self.dialer.wait_for_last_packets();
    }
}
