//! The plugin.

use aeronet_io::{AeronetIoPlugin, IoSystems};
use bevy::prelude::*;
use bevy_ambit::{AmbitSystems, transport::TransportAppExt};

use crate::{
    link::Shared,
    sessions::{self, AcceptSessions, Links},
    transport::Aeronet,
};

/// Carries Ambit's connections over aeronet's sessions. Add it to the server and to the clients.
///
/// An app has one. To dial several kinds of session, tell them apart by what follows the scheme, as in `game://steam/7`.
#[derive(Clone, Debug)]
pub struct AeronetPlugin {
    scheme: &'static str,
    address: String,
}

impl AeronetPlugin {
    /// A client dials with it the addresses that start with `scheme` and `://`. That is also the transport's name.
    pub fn new(scheme: &'static str) -> Self {
        Self { scheme, address: String::new() }
    }

    /// Server: says what a client dials to reach it, after `://`. A cluster needs that to hand clients to it.
    #[must_use]
    pub fn reached_at(self, target: impl std::fmt::Display) -> Self {
        Self { address: format!("{}://{target}", self.scheme), ..self }
    }
}

impl Plugin for AeronetPlugin {
    fn build(&self, app: &mut App) {
        if !app.is_plugin_added::<AeronetIoPlugin>() {
            app.add_plugins(AeronetIoPlugin);
        }
        let new_links = Shared::default();
        app.register_type::<AcceptSessions>()
            .insert_resource(Links(new_links.clone()))
            .add_transport(Aeronet {
                scheme: self.scheme,
                address: self.address.clone(),
                new_links,
            })
            .add_observer(sessions::note_disconnection)
            .add_systems(
                PreUpdate,
                (sessions::dial, sessions::accept, sessions::receive)
                    .chain()
                    .after(IoSystems::Poll)
                    .before(AmbitSystems::ReceivePackets),
            )
            .add_systems(
                PostUpdate,
                sessions::send.after(AmbitSystems::SendPackets).before(IoSystems::Flush),
            );
    }
}
