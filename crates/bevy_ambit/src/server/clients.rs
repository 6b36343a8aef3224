//! Clients joining and leaving.

use ambit_core::{
    codec,
    viewer::Viewer,
    wire::messages::{Manifest, PROTOCOL_VERSION, ServerMessage},
};
use bevy::prelude::*;

use super::{Connection, Viewing};
use crate::{
    AmbitSettings, Client, ClientJoined, ClientLeft, DisconnectReason, LocalClient,
    registry::{Registry, viewer_id},
};

/// Admits or refuses a connection that has said hello.
pub(super) fn answer_hello(world: &mut World, client: Entity, version: u32, manifest: &[u8]) {
    let refusal = refusal(world, version, manifest);
    let Some(mut connection) = world.get_mut::<Connection>(client) else { return };
    match refusal {
        Some(reason) => {
            debug!("refused a client: {reason}");
            connection.outbox.reliable(&ServerMessage::Refused { reason }.encode());
        }
        None => {
            connection.outbox.reliable(&ServerMessage::Welcome.encode());
            admit(world, client);
        }
    }
}

fn refusal(world: &mut World, version: u32, manifest: &[u8]) -> Option<String> {
    if version != PROTOCOL_VERSION {
        return Some(format!(
            "it speaks protocol {PROTOCOL_VERSION} and the client {version}; \
             use the same release of bevy_ambit on both"
        ));
    }
    let limit = world.resource::<AmbitSettings>().max_clients;
    if world.query_filtered::<(), (With<Connection>, With<Client>)>().iter(world).len() >= limit {
        return Some(format!(
            "it is full, with {limit} clients; try later, or raise its `max_clients`"
        ));
    }
    match codec::decode::<Manifest>(manifest) {
        Ok(theirs) => world.resource::<Registry>().manifest().difference(&theirs),
        Err(error) => Some(format!("the client's list of types cannot be read: {error}")),
    }
}

pub(super) fn admit_local(world: &mut World) -> Entity {
    let client = world.spawn(LocalClient).id();
    admit(world, client);
    client
}

fn admit(world: &mut World, client: Entity) {
    world.entity_mut(client).insert((Client, Viewing(Viewer::new(viewer_id(client)))));
    world.trigger(ClientJoined { client });
    world.flush();
}

/// Despawns a connection or a local client, after telling the game if it had joined.
pub(super) fn dismiss(world: &mut World, client: Entity, reason: DisconnectReason) {
    if world.get::<Client>(client).is_some() {
        world.trigger(ClientLeft { client, reason });
        world.flush();
    }
    if let Ok(client) = world.get_entity_mut(client) {
        client.despawn();
    }
}
