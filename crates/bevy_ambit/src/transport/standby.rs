//! A client's second connection, made ready before it drops the first.

use std::io;

use ambit_core::wire::messages::Endpoint;
use bevy::prelude::*;

use super::{Farewell, channels, close, port::PortParam, udp_client::UdpClient};
use crate::ConnectToken;

/// The handshakes that are under way, oldest first. None carries messages until it is
/// [promoted](Self::promote).
#[derive(Resource, Default)]
pub(crate) struct Standby(Vec<UdpClient>);

fn dial(world: &mut World, door: &Endpoint) -> io::Result<UdpClient> {
    match door {
        Endpoint::Open(address) => UdpClient::dial(&address.to_string(), world),
        Endpoint::Token(bytes) => UdpClient::with_token(ConnectToken::from_bytes(bytes)?, world),
    }
}

impl Standby {
    pub fn open(world: &mut World, door: &Endpoint) -> io::Result<()> {
        let client = dial(world, door)?;
        world.insert_resource(Self(vec![client]));
        Ok(())
    }

    /// Dials one more server. A token works once, so a handshake that is merely slow must go on.
    pub fn open_also(world: &mut World, door: &Endpoint) -> io::Result<()> {
        let client = dial(world, door)?;
        let Self(attempts) = world.get_resource_or_init::<Self>().into_inner();
        attempts.retain(|attempt| !attempt.netcode.is_disconnected());
        if attempts.iter().all(|it| it.netcode.server_addr() != client.netcode.server_addr()) {
            attempts.push(client);
        }
        Ok(())
    }

    fn connected(&self) -> Option<usize> {
        self.0.iter().position(|attempt| attempt.netcode.is_connected())
    }

    pub fn is_connected(world: &World) -> bool {
        world.get_resource::<Self>().and_then(Self::connected).is_some()
    }

    /// The attempt that has connected, or else the latest.
    pub(super) fn into_client(mut self) -> Option<UdpClient> {
        match self.connected() {
            Some(index) => Some(self.0.swap_remove(index)),
            None => self.0.pop(),
        }
    }

    /// Makes it the client's connection, and returns the address of its server.
    pub fn promote(world: &mut World, farewell: Farewell) -> Option<String> {
        let client = world.remove_resource::<Self>()?.into_client()?;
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
    for attempt in &mut standby.0 {
        attempt.receive(context, step, |_| {});
        attempt.flush(context);
    }
}
