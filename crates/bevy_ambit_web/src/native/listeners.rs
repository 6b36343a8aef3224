//! Binds a server's ports, and serves them on a thread of their own.

use std::{
    io,
    net::{IpAddr, SocketAddr, TcpListener, UdpSocket},
    sync::{Arc, atomic::Ordering},
    time::{Duration, SystemTime},
};

use bevy::prelude::*;
use bevy_ambit::transport::ListenOptions;
use socket2::{Domain, Type};
use tokio::time::sleep;
use wtransport::{Endpoint, ServerConfig};

use super::{
    acceptor::Acceptor,
    certificates::{Certificates, provider},
    hub::Hub,
    origins::Origins,
    webtransport::{self, Side},
};
use crate::{
    address::{Url, WebAddress, WebTransportAddress, authority},
    settings::Settings,
};

const CERTIFICATE_CHECK: Duration = Duration::from_secs(1);
/// How long the connections of a server that has stopped get to send their last packets.
const LAST_PACKETS: Duration = Duration::from_millis(250);
/// The default buffers overflow when thousands of clients answer one round. The system may grant less.
const UDP_BUFFER_BYTES: usize = 8 << 20;
const TCP_BACKLOG: i32 = 4_096;
/// For the connections that are joining or being refused, and for the rest of the program.
const SPARE_FILES: u64 = 8_192;

/// All that can fail because of the settings is done in making it, so that `listen` can report that.
pub(super) struct Listeners {
    websocket: Option<TcpListener>,
    webtransport: Option<UdpSocket>,
    acceptor: Arc<Acceptor>,
    certificates: Certificates,
    address: WebAddress,
}

impl Listeners {
    pub fn bind(settings: &Settings, options: &ListenOptions, hub: Arc<Hub>) -> io::Result<Self> {
        check(settings, options)?;
        let origins = Origins::new(settings.origins.as_deref(), options.is_private)
            .map_err(io::Error::other)?;
        let certificates =
            Certificates::new(settings, SystemTime::now()).map_err(io::Error::other)?;
        let has_tls = settings.pem_files.is_some() && settings.proxy_url.is_none();
        let tls = has_tls.then(|| Arc::new(tls_config(&certificates)).into());
        let host = settings.host.clone().unwrap_or_else(|| options.public_address.ip().to_string());
        let url = |scheme, port| {
            Url::parse(&format!("{scheme}://{}/", authority(&host, port))).map_err(io::Error::other)
        };
        let mut address = WebAddress::default();

        let mut websocket = None;
        if settings.uses_websocket {
            address.websocket = Some(match &settings.proxy_url {
                Some(proxy) => proxy_url(proxy)?,
                None => url(if has_tls { "wss" } else { "ws" }, options.public_address.port())?,
            });
            // Each connection is a file, and the usual limit is 1,024 or less.
            _ = rlimit::increase_nofile_limit(
                (options.max_clients as u64).saturating_add(SPARE_FILES),
            );
            websocket = Some(bind_tcp(options.address).map_err(|cause| {
                io::Error::new(
                    cause.kind(),
                    format!("WebSocket needs TCP port {}: {cause}", options.address.port()),
                )
            })?);
        }

        let mut webtransport = None;

        if settings.uses_webtransport && !is_only_behind_proxy(settings, options) {
            let port = settings.webtransport_port;
            let socket =
                bind_udp(SocketAddr::new(options.address.ip(), port)).map_err(|cause| {
                    io::Error::new(
                        cause.kind(),
                        format!("WebTransport needs a UDP port of its own, {port}: {cause}"),
                    )
                })?;
            let url = url("https", socket.local_addr()?.port())?;
            address.webtransport = Some(WebTransportAddress { url, hashes: certificates.hashes() });
            webtransport = Some(socket);
        }

        hub.set_address(address.to_string());
        let acceptor =
            Arc::new(Acceptor { hub, origins, max_receive_rate: options.max_receive_rate, tls });
        Ok(Self { websocket, webtransport, acceptor, certificates, address })
    }

    /// Starts to accept connections. It needs a tokio runtime, and they are accepted until that is dropped.
    pub fn start(&mut self) -> io::Result<()> {
        if let Some(listener) = self.websocket.take() {
            tokio::spawn(self.acceptor.clone().accept_websockets(listener.try_into()?));
        }
        if let Some(socket) = self.webtransport.take() {
            let mut tls = tls_config(&self.certificates);
            tls.alpn_protocols = vec![wtransport::tls::WEBTRANSPORT_ALPN.to_vec()];
            let mut config = ServerConfig::builder()
                .with_bind_socket(socket)
                .with_custom_tls_and_transport(tls, webtransport::transport_config(Side::Server))
                .build();
            // These bound what waits for the accepting task. The defaults allow over 100 MiB.
            config
                .quic_config_mut()
                .max_incoming(4_096)
                .incoming_buffer_size(16 << 10)
                .incoming_buffer_size_total(16 << 20);
            tokio::spawn(self.acceptor.clone().accept_webtransports(Endpoint::server(config)?));
        }
        Ok(())
    }

    /// Keeps the certificate and the address up to date. It never returns.
    pub async fn watch_certificate(&mut self) {
        // A renewal writes two files, which differ for a moment. So a fault is reported when it is seen twice.
        let mut failures = 0;
        loop {
            sleep(CERTIFICATE_CHECK).await;
            let refreshed = self.certificates.refresh(SystemTime::now());
            failures = if refreshed.is_ok() { 0 } else { failures + 1 };
            match refreshed {
                Ok(true) => {
                    info!("the certificate has been renewed");
                    if let Some(webtransport) = &mut self.address.webtransport {
                        webtransport.hashes = self.certificates.hashes();
                    }
                    self.acceptor.hub.set_address(self.address.to_string());
                }
                Err(cause) if failures == 2 => {
                    error!("the certificate was not renewed, and the last stays in use: {cause}")
                }
                _ => {}
            }
        }
    }

    /// Waits until the connections have sent their last packets, or for a short time at most.
    pub async fn finish(&self) {
        let all_sent = async {
            while self.acceptor.hub.running.load(Ordering::Relaxed) > 0 {
                sleep(Duration::from_millis(2)).await;
            }
        };
        _ = tokio::time::timeout(LAST_PACKETS, all_sent).await;
    }
}

fn is_only_behind_proxy(settings: &Settings, options: &ListenOptions) -> bool {
    settings.proxy_url.is_some() && options.address.ip().is_loopback()
}

/// Refuses the settings that would leave the server open to all, or to nobody.
fn check(settings: &Settings, options: &ListenOptions) -> io::Result<()> {
    if settings.proxy_url.is_some() && options.is_private {
        return Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "anyone who can reach its proxy could join",
        ));
    }
    if !settings.uses_websocket && is_only_behind_proxy(settings, options) {
        return Err(io::Error::other(
            "a proxy carries only WebSocket; remove `only_webtransport` or `behind_proxy`",
        ));
    }
    match &settings.host {
        Some(host) if host.contains([':', '/']) && host.parse::<IpAddr>().is_err() => {
            Err(io::Error::other(format!(
                "`{host}` is not a host's name; give `certificate` one with no scheme or port"
            )))
        }
        _ => Ok(()),
    }
}

fn proxy_url(text: &str) -> io::Result<Url> {
    let address = WebAddress::parse(text).map_err(io::Error::other)?;
    address.and_then(|address| address.websocket).ok_or_else(|| {
        io::Error::other(format!("the proxy's address `{text}` is not a WebSocket's; give one such as wss://example.com/game"))
    })
}

fn tls_config(certificates: &Certificates) -> rustls::ServerConfig {
    rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has them")
        .with_no_client_auth()
        .with_cert_resolver(certificates.current.clone())
}

fn new_socket(address: SocketAddr, sort: Type) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), sort, None)?;
    if address.is_ipv6() {
        // As on Ambit's UDP port, IPv4 clients are taken too where the system allows that.
        _ = socket.set_only_v6(false);
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = new_socket(address, Type::STREAM)?;
    // A restart then need not wait for the last run's connections. On Windows it would share a port that is in use.
    socket.set_reuse_address(cfg!(unix))?;
    socket.bind(&address.into())?;
    socket.listen(TCP_BACKLOG)?;
    Ok(socket.into())
}

fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = new_socket(address, Type::DGRAM)?;
    _ = socket.set_recv_buffer_size(UDP_BUFFER_BYTES);
    _ = socket.set_send_buffer_size(UDP_BUFFER_BYTES);
    socket.bind(&address.into())?;
    Ok(socket.into())
}
