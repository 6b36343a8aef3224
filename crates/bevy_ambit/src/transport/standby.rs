//! A client's second connection, made ready before it drops the first.

use std::io;

use ambit_core::wire::messages::Door;
use bevy::prelude::*;

use super::{Farewell, channels, close, port::PortParam, udp_client::UdpClient};
use crate::ConnectToken;

/// It carries no messages until it is [promoted](Self::promote).
#[derive(Resource)]
pub(crate) struct Standby {
    pub(super) client: UdpClient,
    /// Handshakes that were begun earlier. The first of all to finish becomes `client`.
    others: Vec<UdpClient>,
}

fn dial(world: &mut World, door: &Door) -> io::Result<UdpClient> {
    match door {
        Door::Open(address) => UdpClient::dial(&address.to_string(), world),
        Door::Token(bytes) => UdpClient::with_token(ConnectToken::from_bytes(bytes)?, world),
    }
}

impl Standby {
    pub fn open(world: &mut World, door: &Door) -> io::Result<()> {
        let client = dial(world, door)?;
        world.insert_resource(Self { client, others: Vec::new() });
        Ok(())
    }

    /// Dials one more server. A token works once, so a handshake that is merely slow must go on.
    pub fn open_also(world: &mut World, door: &Door) -> io::Result<()> {
        let Some(Self { client: last, mut others }) = world.remove_resource() else {
            return Self::open(world, door);
        };
        others.push(last);
        others.retain(|other| !other.netcode.is_disconnected());
        let dialled = dial(world, door).map(|client| {
            if others.iter().all(|it| it.netcode.server_addr() != client.netcode.server_addr()) {
                others.push(client);
            }
        });
        if let Some(client) = others.pop() {
            world.insert_resource(Self { client, others });
        }
        dialled
    }

    pub fn is_connected(world: &World) -> bool {
        world.get_resource::<Self>().is_some_and(|standby| standby.client.netcode.is_connected())
    }

    /// Makes it the client's connection, and returns the address of its server.
    pub fn promote(world: &mut World, farewell: Farewell) -> Option<String> {
        let Self { client, .. } = world.remove_resource()?;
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
    let Standby { client, others } = &mut *standby;
    for attempt in others.iter_mut().chain([&mut *client]) {
        attempt.receive(context, step, |_| {});
        attempt.flush(context);
    }
    if let Some(connected) = others.iter_mut().find(|other| other.netcode.is_connected()) {
        std::mem::swap(client, connected);
        others.clear();
    }
}
