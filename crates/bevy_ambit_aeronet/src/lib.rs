//! Makes any [aeronet](aeronet_io) session a transport for [`bevy_ambit`], such as those of `aeronet_steam`.
//!
//! The game opens aeronet's servers and sessions as usual. Ambit runs its own handshake over them, so tokens,
//! limits and statistics are the same as over UDP, and it splits the packets that a session's MTU cannot hold.
//!
//! ```
//! # use {bevy::prelude::*, bevy_ambit::prelude::*};
//! use bevy_ambit_aeronet::{AcceptSessions, AeronetPlugin, Dial};
//!
//! fn serve(mut commands: Commands) {
//!     // Sessions come from beyond this machine, so the server needs this, or tokens.
//!     commands.listen(Listen::on("127.0.0.1:5000").allow_unauthenticated());
//!     // Open an aeronet server on this entity, as with `SteamNetServer::open`.
//!     commands.spawn(AcceptSessions);
//! }
//!
//! fn join(mut commands: Commands) {
//!     commands.connect("steam://76561197960287930");
//! }
//!
//! fn open_session(dial: On<Dial>) {
//!     // Connect an aeronet session on `dial.entity`, as with `SteamNetClient::connect`.
//!     info!("dialling {}", dial.target);
//! }
//!
//! App::new()
//!     .add_plugins((MinimalPlugins, AmbitPlugins, AeronetPlugin::new("steam")))
//!     .add_observer(open_session);
//! ```
//!
//! On a server, [`Transports::to_peer`](bevy_ambit::transport::Transports::to_peer) gives a client's connection, which is
//! the [bits](bevy::ecs::entity::Entity::from_bits) of its session's entity.
//!
//! aeronet sends only while frames run. So call `disconnect`, and run for a moment longer, before the app exits.

mod link;
mod plugin;
mod sessions;
mod transport;

pub use self::{
    plugin::AeronetPlugin,
    sessions::{AcceptSessions, Dial},
};
