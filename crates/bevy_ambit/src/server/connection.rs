//! Messages to and from remote clients.

use std::{collections::HashMap, time::Duration};

use ambit_core::{
    codec,
    wire::{
        MAX_ACTION_BYTES,
        messages::{ClientMessage, ServerMessage},
        stream::Joiner,
    },
};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};
use bevy_renet::{RenetServer, RenetServerEvent, renet::ServerEvent};

use super::{Viewing, clients};
use crate::{
    AmbitSettings, AmbitStats, DisconnectReason, WorldClock, action,
    transport::{Channel, Gates, Outbox, PeerId},
    turn::step,
};

/// Room for the largest action, or for a manifest of a few thousand types.
const MAX_REQUEST_BYTES: usize = 4 * MAX_ACTION_BYTES;

/// A remote peer, which is a [`Client`](crate::Client) too once it has been welcomed. Despawning
/// it disconnects the peer.
#[derive(Component)]
#[component(on_remove = hang_up)]
pub(crate) struct Connection {
    id: u64,
    opened_at: Duration,
    said_hello: bool,
    joiner: Joiner,
    pub outbox: Outbox,
    /// The time given to its last action. The next may not be earlier.
    pub last_action_time: Duration,
}

#[derive(Resource, Default)]
pub(super) struct Connections(HashMap<u64, Entity>);

fn hang_up(mut world: DeferredWorld, context: HookContext) {
    let Some(id) = world.get::<Connection>(context.entity).map(|connection| connection.id) else {
        return;
    };
    // If the transport closed it, the id may already belong to a new connection.
    if world.resource::<Connections>().0.get(&id) == Some(&context.entity) {
        world.resource_mut::<Connections>().0.remove(&id);
        if let Some(mut renet) = world.get_resource_mut::<RenetServer>() {
            renet.disconnect(id);
        }
    }
}

pub(super) fn track_connections(
    event: On<RenetServerEvent>,
    clock: Res<WorldClock>,
    mut connections: ResMut<Connections>,
    mut gates: ResMut<Gates>,
    mut commands: Commands,
) {
    match event.0 {
        ServerEvent::ClientConnected { client_id: id } => {
            let connection = Connection {
                id,
                opened_at: clock.now(),
                said_hello: false,
                joiner: Joiner::new(MAX_REQUEST_BYTES),
                outbox: Outbox::default(),
                last_action_time: Duration::ZERO,
            };
            connections.0.insert(id, commands.spawn((connection, PeerId(id))).id());
        }
        ServerEvent::ClientDisconnected { client_id: id, reason } => {
            let reason = gates.closed(id, reason);
            if let Some(client) = connections.0.remove(&id) {
                commands.queue(step(move |world| clients::dismiss(world, client, reason)));
            }
        }
    }
}

pub(super) fn receive_from_clients(
    mut renet: ResMut<RenetServer>,
    mut connections: Query<(Entity, &mut Connection, Option<&mut Viewing>)>,
    clock: Res<WorldClock>,
    settings: Res<AmbitSettings>,
    mut stats: ResMut<AmbitStats>,
    mut commands: Commands,
) {
    let now = clock.now();
    for (client, mut connection, mut viewer) in &mut connections {
        let mut receive = |channel| -> Result<(), String> {
            while let Some(bytes) = renet.receive_message(connection.id, channel) {
                stats.payload_bytes_received += bytes.len() as u64;
                let message = if channel == Channel::Unreliable {
                    codec::decode(&bytes)
                } else {
                    let whole =
                        connection.joiner.push(&bytes).map_err(|error| error.to_string())?;
                    let Some(whole) = whole else { continue };
                    codec::decode(&whole)
                };
                match (message.map_err(|error| error.to_string())?, channel) {
                    (ClientMessage::Ping { sent }, Channel::Unreliable) => {
                        let pong = ServerMessage::Pong { sent, server: now.as_micros() as u64 };
                        connection.outbox.unreliable(pong.encode());
                    }
                    (ClientMessage::Ack(ack), _) => {
                        viewer.iter_mut().for_each(|viewer| viewer.handle_ack(&ack, now));
                    }
                    (ClientMessage::Hello { version, manifest }, Channel::Reliable)
                        if !connection.said_hello =>
                    {
                        connection.said_hello = true;
                        commands.queue(step(move |world| {
                            clients::answer_hello(world, client, version, &manifest);
                        }));
                    }
                    (ClientMessage::Action(request), Channel::Reliable) if viewer.is_some() => {
                        commands.queue(step(move |world| action::answer(world, client, request)));
                    }
                    _ => return Err("a message came out of turn".into()),
                }
            }
            Ok(())
        };
        let received = receive(Channel::Unreliable).and_then(|()| receive(Channel::Reliable));
        let never_joined =
            viewer.is_none() && now.saturating_sub(connection.opened_at) > settings.timeout;
        let reason = match received {
            Err(cause) => DisconnectReason::Malformed(cause),
            Ok(()) if never_joined => DisconnectReason::TimedOut,
            Ok(()) => continue,
        };
        commands.queue(step(move |world| clients::dismiss(world, client, reason)));
    }
}

pub(super) fn send_to_clients(
    mut renet: ResMut<RenetServer>,
    mut connections: Query<&mut Connection>,
    mut gates: ResMut<Gates>,
    mut stats: ResMut<AmbitStats>,
) {
    for mut connection in &mut connections {
        let id = connection.id;
        for (channel, message) in connection.outbox.drain() {
            stats.payload_bytes_sent += message.len() as u64;
            gates.wake(id);
            renet.send_message(id, channel, message);
        }
    }
}
