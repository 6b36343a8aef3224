//! Prometheus metrics, health checks and graceful shutdown for a [`bevy_ambit`] server.
//!
//! ```no_run
//! use bevy::prelude::*;
//! use bevy_ambit::prelude::*;
//! use bevy_ambit_ops::OpsPlugin;
//!
//! fn main() -> AppExit {
//!     App::new()
//!         .add_plugins((MinimalPlugins, AmbitPlugins, OpsPlugin::default().listen_on("127.0.0.1:9100")))
//!         .add_systems(Startup, |mut commands: Commands| commands.listen("127.0.0.1:5000"))
//!         .run()
//! }
//! ```
//!
//! | path | answer |
//! | --- | --- |
//! | `/metrics` | The server's metrics, in Prometheus's text format. |
//! | `/healthz` | 200, or 503 while the game loop is stalled. |
//! | `/readyz` | 200 while the server can take a player, or else 503 with the reason. |
//!
//! SIGTERM and Ctrl-C start a [`Shutdown`]. `docs/operating.md` in the repository lists the metrics.

mod health;
mod http;
mod metrics;
mod plugin;
mod shutdown;
mod signals;

pub use self::{
    http::OpsAddress,
    plugin::OpsPlugin,
    shutdown::{Shutdown, ShuttingDown},
};
