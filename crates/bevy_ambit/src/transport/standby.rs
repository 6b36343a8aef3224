//! A client's second connection, made ready before it drops the first.

use std::io;

use ambit_core::wire::messages::Door;
use bevy::prelude::*;

use super::{
    Farewell, LONGEST_STEP, channels, close, port::PortContext, quietly, udp_client::UdpClient,
};
use crate::ConnectToken;

/// It carries no messages until it is [promoted](Self::promote).
#[derive(Resource)]
pub(crate) struct Standby(UdpClient);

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

pub(super) fn shake_hands(standby: ResMut<Standby>, mut context: PortContext) {
    let UdpClient { port, netcode, .. } = &mut standby.into_inner().0;
    port.receive(&mut context, |_, _, peer, datagram| {
        if peer == netcode.server_addr() {
            quietly(|| _ = netcode.process_packet(datagram));
        }
    });
    if !netcode.is_disconnected() {
        quietly(|| netcode.update(context.time.delta().min(LONGEST_STEP)));
    }
    if let Some((datagram, server)) = netcode.generate_ping() {
        port.send(&mut context, server, datagram);
    }
    port.flush(context.time.elapsed());
}
