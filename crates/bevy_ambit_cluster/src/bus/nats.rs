//! A bus over NATS, with one subject for each server.

mod tls;

use std::{fmt, path::PathBuf, time::Duration};

use async_nats::{Client, ConnectOptions, ServerAddr};
use bevy::reflect::Reflect;
use bevy_ambit::sharding::ServerId;
use futures_util::StreamExt;
use percent_encoding::percent_decode_str;
use tokio::sync::mpsc::{Receiver, Sender, channel};

use super::{Bus, MAX_WAITING};

const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// For each URL, with the look-up of its name. The client allows each address 5 s.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// A link's largest segment, with room for its header. A larger packet than NATS takes is never sent.
const MAX_PACKET_BYTES: usize = 65 << 10;

/// How to reach NATS. A URL such as `"nats://user:password@host:4222"` converts into one.
///
/// Whoever can publish on the subjects under `ambit` can change the world, so guard them.
#[derive(Clone, Default, Reflect)]
// Opaque, since a URL may have a password in it.
#[reflect(opaque)]
#[reflect(Clone, Debug)]
pub struct Nats {
    urls: String,
    credentials: Option<PathBuf>,
    root_certificates: Option<PathBuf>,
    client_certificate: Option<(PathBuf, PathBuf)>,
}

/// Leaves out the URL, which may have a password in it.
impl fmt::Debug for Nats {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Nats(..)")
    }
}

impl<T: AsRef<str>> From<T> for Nats {
    fn from(urls: T) -> Self {
        Self::at(urls.as_ref())
    }
}

impl Nats {
    /// One URL, or several with commas between. The scheme `tls://` demands TLS. A user with no
    /// password is taken for a token. Each of these may be percent-encoded.
    pub fn at(urls: impl Into<String>) -> Self {
        Self { urls: urls.into(), ..Self::default() }
    }

    /// Logs in with a `.creds` file.
    #[must_use]
    pub fn with_credentials(self, file: impl Into<PathBuf>) -> Self {
        Self { credentials: Some(file.into()), ..self }
    }

    /// Demands TLS, and trusts the authorities in this PEM file in place of the system's.
    #[must_use]
    pub fn with_root_certificates(self, file: impl Into<PathBuf>) -> Self {
        Self { root_certificates: Some(file.into()), ..self }
    }

    /// Demands TLS, and shows this certificate. Both are PEM files.
    #[must_use]
    pub fn with_client_certificate(
        self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        Self { client_certificate: Some((certificate.into(), key.into())), ..self }
    }

    fn servers(&self) -> Result<Vec<ServerAddr>, String> {
        let urls = self.urls.split(',').map(str::trim).filter(|url| !url.is_empty());
        let servers: Vec<_> = urls.map(parse_url).collect::<Result<_, _>>()?;
        if servers.is_empty() { Err("none is given".into()) } else { Ok(servers) }
    }

    async fn client(&self) -> Result<Client, String> {
        let servers = self.servers().map_err(|cause| {
            format!(
                "NATS needs a URL such as nats://user:password@host:4222 ({cause}); in the \
                 password, write a comma as %2C, / as %2F, ? as %3F, # as %23 and % as %25"
            )
        })?;
        let login = servers.iter().find(|server| server.has_user_pass()).unwrap_or(&servers[0]);
        let place = format!("NATS at {}:{}", login.host(), login.port());
        let tls = tls::config(self.root_certificates.as_deref(), self.client_certificate.clone())
            .map_err(|cause| format!("TLS to {place} cannot be set up: {cause}"))?;
        let options = ConnectOptions::new()
            .reconnect_delay_callback(|attempts| {
                if attempts > 1 { RECONNECT_INTERVAL } else { Duration::ZERO }
            })
            .ping_interval(PING_INTERVAL)
            .subscription_capacity(MAX_WAITING)
            .tls_client_config(tls);
        let demands_tls = self.root_certificates.is_some()
            || self.client_certificate.is_some()
            || servers.iter().any(ServerAddr::tls_required);
        let options = if demands_tls { options.require_tls(true) } else { options.tls_optional() };
        // The URL's parser escapes characters such as `=`, even if they were typed plainly.
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut options = match (login.username().map(decode), login.password().map(decode)) {
            (Some(user), Some(password)) => options.user_and_password(user, password),
            (Some(token), None) => options.token(token),
            (None, _) => options,
        };
        if let Some(file) = &self.credentials {
            let unreadable = |cause| {
                format!("the credentials for {place}, {}, cannot be read: {cause}", file.display())
            };
            options = options.credentials_file(file).await.map_err(unreadable)?;
        }

        let deadline = CONNECT_TIMEOUT * servers.len() as u32;
        let client = tokio::time::timeout(deadline, options.connect(servers))
            .await
            .map_err(|_| format!("{place} has not answered in {deadline:?}; check that it is up"))?
            .map_err(|cause| format!("{place} cannot be reached: {cause}"))?;
        let max_payload = client.server_info().max_payload;
        if max_payload < MAX_PACKET_BYTES {
            return Err(format!(
                "{place} takes messages of only {max_payload} bytes; raise its `max_payload` to \
                 {MAX_PACKET_BYTES} or more"
            ));
        }
        Ok(client)
    }

    /// Waits for the first connection. Later ones are made in the background.
    pub(crate) fn connect(&self) -> Result<NatsBus, String> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|cause| cause.to_string())?;
        let (commands, inbox) = channel(MAX_WAITING);
        let (outbox, packets) = channel(MAX_WAITING);
        let (answer, connected) = std::sync::mpsc::channel();
        let nats = self.clone();
        let work = async move {
            let client = nats.client().await;
            _ = answer.send(client.as_ref().map(drop).map_err(Clone::clone));
            if let Ok(client) = client {
                relay(client, inbox, outbox).await;
            }
        };
        let thread = std::thread::Builder::new()
            .name("ambit bus".into())
            .spawn(move || runtime.block_on(work));
        thread.map_err(|cause| cause.to_string())?;
        connected.recv().map_err(|_| "the NATS client has crashed")??;
        Ok(NatsBus { prefix: String::new(), commands, packets })
    }
}

/// No error quotes the URL, which may have a password in it.
fn parse_url(text: &str) -> Result<ServerAddr, String> {
    let server = text.parse::<ServerAddr>().map_err(|cause| cause.to_string())?;
    if server.is_websocket() {
        return Err("WebSocket is not supported".into());
    }
    // Otherwise the start of the credentials would be looked up, and shown, as the host.
    let url = server.clone().into_inner();
    let after_host = [Some(url.path()), url.query(), url.fragment()];
    if after_host.into_iter().flatten().any(|part| part.contains('@')) {
        return Err("it has an @ after its host".into());
    }
    Ok(server)
}

enum BusCommand {
    Subscribe(String),
    Publish(String, Vec<u8>),
}

/// Runs until the bus is dropped.
async fn relay(client: Client, mut commands: Receiver<BusCommand>, packets: Sender<Vec<u8>>) {
    while let Some(command) = commands.recv().await {
        match command {
            BusCommand::Publish(subject, packet) => {
                _ = client.publish(subject, packet.into()).await
            }
            BusCommand::Subscribe(subject) => {
                let Ok(mut messages) = client.subscribe(subject).await else { return };
                let packets = packets.clone();
                tokio::spawn(async move {
                    while let Some(message) = messages.next().await {
                        _ = packets.try_send(message.payload.into());
                    }
                });
            }
        }
    }
}

pub(crate) struct NatsBus {
    prefix: String,
    commands: Sender<BusCommand>,
    packets: Receiver<Vec<u8>>,
}

impl Bus for NatsBus {
    fn listen(&mut self, token: u64, me: ServerId) {
        self.prefix = format!("ambit.{token:016x}.");
        _ = self.commands.try_send(BusCommand::Subscribe(format!("{}{}", self.prefix, me.0)));
    }

    fn send(&mut self, to: ServerId, packet: Vec<u8>) {
        _ = self.commands.try_send(BusCommand::Publish(format!("{}{}", self.prefix, to.0), packet));
    }

    fn receive(&mut self, _: Duration) -> Option<Vec<u8>> {
        self.packets.try_recv().ok()
    }
}
