//! The client in a browser, on the browser's own WebTransport and WebSocket.

mod fetch;
mod hidden_tab;
mod js;
mod websocket;
mod webtransport;

use bevy::prelude::*;

use wasm_bindgen_futures::spawn_local;

pub(crate) use self::fetch::post;
use crate::{
    address::{Url, WebAddress, WebTransportAddress},
    pipe::TaskEnd,
    selection::Dial,
    settings::Settings,
};

pub(crate) fn set_up(app: &mut App, settings: &Settings) {
    if let Some(interval) = settings.hidden_frame_interval {
        hidden_tab::keep_running(app, interval);
    }
}

/// A page has no UDP, so a plain host and port mean the WebSocket there. `None` for another transport's address.
pub(crate) fn without_scheme(address: &str) -> Option<Result<WebAddress, String>> {
    if address.contains("://") {
        return None;
    }
    let address = address.trim();
    let url = Url::parse(&format!("ws://{address}")).and_then(|plain| {
        // A page on https may open a plain WebSocket only to its own machine.
        let needs_tls = js::is_page_secure() && !plain.is_loopback();
        if needs_tls { Url::parse(&format!("wss://{address}")) } else { Ok(plain) }
    });
    Some(url.map(|url| WebAddress { webtransport: None, websocket: Some(url) }))
}

pub(crate) struct Dialer;

impl Dialer {
    pub fn new(_: &Settings) -> Self {
        Self
    }
}

impl Dial for Dialer {
    fn webtransport(&self, address: WebTransportAddress, pipe: TaskEnd) {
        spawn_local(async move {
            if let Err(cause) = webtransport::run(&address, &pipe).await {
                pipe.close(cause);
            }
        });
    }

    fn websocket(&self, url: Url, pipe: TaskEnd) {
        spawn_local(async move {
            if let Err(cause) = websocket::run(&url, &pipe).await {
                pipe.close(cause);
            }
        });
    }
}
