//! What a game has chosen through [`WebPlugin`](crate::WebPlugin), whose methods describe the fields.

use std::{path::PathBuf, time::Duration};

/// The name by which [`Transports`](bevy_ambit::transport::Transports) knows WebTransport.
pub const WEBTRANSPORT: &str = "WebTransport";
/// The name by which [`Transports`](bevy_ambit::transport::Transports) knows WebSocket.
pub const WEBSOCKET: &str = "WebSocket";

/// A pinned certificate may be valid for 14 days. Each is also announced for one interval before it is used.
pub(crate) const LONGEST_RENEWAL_INTERVAL: Duration = Duration::from_hours(6 * 24);

#[derive(Clone, Debug)]
#[cfg_attr(target_family = "wasm", expect(dead_code, reason = "only a server reads them"))]
pub(crate) struct PemFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub uses_webtransport: bool,
    pub uses_websocket: bool,
    pub webtransport_port: u16,
    pub host: Option<String>,
    pub proxy_url: Option<String>,
    pub pem_files: Option<PemFiles>,
    pub renewal_interval: Duration,
    pub origins: Option<Vec<String>>,
    pub root_certificate: Option<PathBuf>,
    pub hidden_frame_interval: Option<Duration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            uses_webtransport: true,
            uses_websocket: true,
            webtransport_port: 0,
            host: None,
            proxy_url: None,
            pem_files: None,
            renewal_interval: LONGEST_RENEWAL_INTERVAL,
            origins: None,
            root_certificate: None,
            hidden_frame_interval: Some(Duration::from_millis(100)),
        }
    }
}
