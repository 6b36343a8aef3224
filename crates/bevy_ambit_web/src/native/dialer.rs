//! Starts a native client's connections.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    pin::Pin,
    sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError, Weak},
    time::{Duration, Instant},
};

use rustls::{RootCertStore, client::danger::ServerCertVerifier, pki_types::ServerName};
use tokio::{
    net::TcpStream,
    runtime::{Builder, Runtime},
};
use tokio_rustls::TlsConnector;
use wtransport::{
    ClientConfig, Connection, Endpoint,
    config::{DnsLookupFuture, DnsResolver},
    tls::{self, client::ServerHashVerification},
};

use super::{
    certificates::{provider, read_certificates},
    rate::ReadRate,
    websocket::{self, ByteStream},
    webtransport::{self, Side},
};
use crate::{
    address::{Url, WebTransportAddress},
    pipe::{Pipe, TaskEnd},
    selection::Dial,
    settings::Settings,
};

/// How long an app that exits waits for its disconnect packets to leave.
const LAST_PACKETS: Duration = Duration::from_millis(300);

/// One thread serves all the clients of a process.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("ambit web client")
        .enable_all()
        .build()
});

pub(crate) struct Dialer {
    roots: Arc<Roots>,
    /// A pipe lives until both the game and its task have let go of it.
    pipes: Mutex<Vec<Weak<Pipe>>>,
}

impl Dialer {
    pub fn new(settings: &Settings) -> Self {
        let roots = Roots { extra: settings.root_certificate.clone(), loaded: OnceLock::new() };
        Self { roots: Arc::new(roots), pipes: Mutex::default() }
    }

    pub fn wait_for_last_packets(&self) {
        let pipes = self.pipes.lock().unwrap_or_else(PoisonError::into_inner);
        let deadline = Instant::now() + LAST_PACKETS;
        while pipes.iter().filter_map(Weak::upgrade).any(|pipe| pipe.is_released())
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Runs `connect`, and then `carry` on what it has made.
    fn spawn<T: Send, F: Future<Output = ()> + Send>(
        &self,
        pipe: TaskEnd,
        connect: impl Future<Output = Result<T, String>> + Send + 'static,
        carry: impl FnOnce(T, TaskEnd) -> F + Send + 'static,
    ) {
        let mut pipes = self.pipes.lock().unwrap_or_else(PoisonError::into_inner);
        pipes.retain(|pipe| pipe.strong_count() > 0);
        pipes.push(Arc::downgrade(&pipe));
        let runtime = match &*RUNTIME {
            Ok(runtime) => runtime,
            Err(error) => return pipe.close(format!("no thread could be started for it: {error}")),
        };
        runtime.spawn(async move {
            let connected = tokio::select! {
                connected = Box::pin(connect) => connected,
                // Nothing is sent before a pipe is open, so this means that the game has given it up.
                _ = pipe.next_batch() => return,
            };
            match connected {
                Ok(connection) => carry(connection, pipe).await,
                Err(cause) => pipe.close(cause),
            }
        });
    }
}

impl Dial for Dialer {
    fn webtransport(&self, address: WebTransportAddress, pipe: TaskEnd) {
        self.spawn(
            pipe,
            connect_webtransport(address, self.roots.clone()),
            |connection, pipe| async move {
                webtransport::open(&connection, &pipe);
                webtransport::carry(&connection, &pipe, ReadRate::unlimited(), Side::Client).await;
            },
        );
    }

    fn websocket(&self, url: Url, pipe: TaskEnd) {
        self.spawn(pipe, connect_websocket(url, self.roots.clone()), |socket, pipe| async move {
            websocket::carry(socket, &pipe, ReadRate::unlimited()).await;
        });
    }
}

/// The certificates that a client trusts. Reading the system's is slow, so it waits until they are needed.
struct Roots {
    extra: Option<PathBuf>,
    loaded: OnceLock<Result<Arc<RootCertStore>, String>>,
}

impl Roots {
    fn get(&self) -> Result<Arc<RootCertStore>, String> {
        let load = || {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            if let Some(path) = &self.extra {
                roots.add_parsable_certificates(read_certificates(path)?);
            }
            Ok(Arc::new(roots))
        };
        self.loaded.get_or_init(load).clone()
    }
}

/// Prefers IPv4, as Ambit's UDP does, so that both sides read `localhost` alike.
async fn resolve(url: &Url) -> Result<SocketAddr, String> {
    let found = tokio::net::lookup_host((url.host(), url.port()))
        .await
        .map_err(|error| error.to_string())?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the name has no address".into())
}

async fn connect_websocket(url: Url, roots: Arc<Roots>) -> Result<websocket::Socket, String> {
    let stream = TcpStream::connect(resolve(&url).await?).await;
    let stream = stream.map_err(|error| {
        format!("{error}; check that a server with `WebPlugin` is running there")
    })?;
    websocket::tune(&stream);
    let stream: Box<dyn ByteStream> = if url.is_secure() {
        let config = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring has them")
            .with_root_certificates(roots.get()?)
            .with_no_client_auth();
        let name =
            ServerName::try_from(url.host().to_string()).map_err(|error| error.to_string())?;
        let secured = TlsConnector::from(Arc::new(config)).connect(name, stream).await;
        Box::new(secured.map_err(|error| {
            format!("TLS failed ({error}); check the certificate, or use ws:// if it has none")
        })?)
    } else {
        Box::new(stream)
    };
    let upgrade = tokio_tungstenite::client_async_with_config(
        url.to_string(),
        stream,
        Some(websocket::config()),
    );
    let upgraded = upgrade
        .await
        .map_err(|error| format!("{error}; check the path, and whether it needs wss://"))?;
    Ok(upgraded.0)
}

/// Gives wtransport the address that has been looked up already, whose family the socket is of.
#[derive(Debug)]
struct Resolved(SocketAddr);

impl DnsResolver for Resolved {
    fn resolve(&self, _: &str) -> Pin<Box<dyn DnsLookupFuture>> {
        Box::pin(std::future::ready(Ok(Some(self.0))))
    }
}

async fn connect_webtransport(
    address: WebTransportAddress,
    roots: Arc<Roots>,
) -> Result<Connection, String> {
    let server = resolve(&address.url).await?;
    let local: IpAddr = match server.ip() {
        ip if ip.is_loopback() && ip.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
        ip if ip.is_loopback() => ip,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let tls = if address.hashes.is_empty() {
        tls::client::build_default_tls_config(roots.get()?, None)
    } else {
        let pinned: Arc<dyn ServerCertVerifier> =
            Arc::new(ServerHashVerification::new(address.hashes.iter().map(|hash| (*hash).into())));
        tls::client::build_default_tls_config(Arc::new(RootCertStore::empty()), Some(pinned))
    };
    let config = ClientConfig::builder()
        .with_bind_address(SocketAddr::new(local, 0))
        .with_custom_tls_and_transport(tls, webtransport::transport_config(Side::Client))
        .dns_resolver(Resolved(server))
        .build();
    let endpoint = Endpoint::client(config).map_err(|error| error.to_string())?;
    endpoint.connect(address.url.to_string()).await.map_err(|error| error.to_string())
}
