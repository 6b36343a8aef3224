//! WebTransport and WebSocket for [`bevy_ambit`], so that a game runs in a browser.
//!
//! ```no_run
//! # use {bevy::prelude::*, bevy_ambit::prelude::*};
//! use bevy_ambit_web::WebPlugin;
//!
//! fn start(mut commands: Commands) {
//!     if cfg!(target_family = "wasm") {
//!         commands.connect("127.0.0.1:5000");
//!     } else {
//!         commands.listen("127.0.0.1:5000");
//!     }
//! }
//!
//! App::new()
//!     .add_plugins((DefaultPlugins, AmbitPlugins, WebPlugin::default()))
//!     .add_systems(Startup, start)
//!     .run();
//! ```
//!
//! The server takes WebTransport and WebSocket beside UDP. The page uses WebTransport if that works, and otherwise
//! WebSocket. A native client does the same if it is given a URL, such as `ws://127.0.0.1:5000`.
//!
//! `docs/browser.md` in the repository covers building the page, logging in, certificates and proxies.

mod address;
#[cfg(target_family = "wasm")]
mod browser;
mod client;
mod hex;
mod login;
#[cfg(not(target_family = "wasm"))]
mod native;
mod pipe;
mod plugin;
mod selection;
mod settings;

pub use self::{
    login::{Login, LoginError, LoginFailed, WebCommands},
    plugin::WebPlugin,
    settings::{WEBSOCKET, WEBTRANSPORT},
};

#[cfg(target_family = "wasm")]
use self::browser as platform;
#[cfg(not(target_family = "wasm"))]
use self::native as platform;
