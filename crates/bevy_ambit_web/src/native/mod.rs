//! The server, and the client outside a browser. Their sockets are served by tokio, on threads of their own.

mod acceptor;
mod backlog;
mod certificates;
mod dialer;
mod handshakes;
mod hub;
mod listeners;
mod origins;
mod rate;
mod server;
mod websocket;
mod webtransport;

use bevy::prelude::*;

pub(crate) use self::{dialer::Dialer, server::WebServer};
use crate::{address::WebAddress, settings::Settings};

/// Only a page needs more than the transport.
pub(crate) fn set_up(_: &mut App, _: &Settings) {}

/// A plain host and port are left to UDP.
pub(crate) fn without_scheme(_: &str) -> Option<Result<WebAddress, String>> {
    None
}

pub(crate) fn post(_: String, done: impl FnOnce(Result<String, String>)) {
    done(Err("`log_in` works only in a browser; fetch the text with an HTTP client, and parse it as a `Login`".into()));
}
