//! A client's second connection, made ready before it drops the first.

use std::io;

use ambit_core::wire::messages::Door;
use bevy::prelude::*;

use super::{Farewell, channels, close, port::PortParam, udp_client::UdpClient};
use crate::ConnectToken;

/// It carries no messages until it is [promoted](Self::promote).
#[derive(Resource)]
pub(crate) struct Standby(pub(super) UdpClient);

impl Standby {
    pub fn open(world: &mut World, door: &Door) -> io::Result<()> {
        let client = match door {
            Door::Open(address) => UdpClient::dial(&address.to_string(), world),
            Door::Token(bytes) => UdpClient::with_token(ConnectToken::from_bytes(bytes)?, world),
        };
        world.insert_resource(Self(client?));
        Ok(())
    }

    pub fn is_connected(world: &World) -> bool {
        world.get_resource::<Self>().is_some_and(|standby| standby.0.netcode.is_connected())
    }

    /// Makes it the client's connection, and returns the address of its server.
    pub fn promote(world: &mut World, farewell: Farewell) -> Option<String> {
        let Self(client) = world.remove_resource()?;
        let address = client.netcode.server_addr().to_string();
        close(world, farewell);
        world.insert_resource(client);
        world.insert_resource(bevy_renet::RenetClient::new(channels::config()));
        Some(address)
    }
}

pub(super) fn shake_hands(mut standby: ResMut<Standby>, mut param: PortParam) {
    let step = param.time.delta();
    let context = &mut param.context();
    standby.0.receive(context, step, |_| {});
    standby.0.flush(context);
}
