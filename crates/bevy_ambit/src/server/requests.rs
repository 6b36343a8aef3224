//! Reads what remote clients send, and holds each to its limits.

use std::time::Duration;

use ambit_core::{
    codec,
    limiter::Verdict,
    wire::{
        MAX_REQUEST_BYTES,
        ack::Ack,
        bundle::{self, Part},
        messages::{ClientMessage, ServerMessage},
    },
};
use bevy::prelude::*;
use bevy_renet::RenetServer;

use super::{Connection, Viewing, clients, connection::Connections, joining};
use crate::{
    AmbitSettings, AmbitStats, DisconnectReason, WorldClock, action, grant, message,
    registry::Registry,
    transport::{Channel, Dock, LONGEST_STEP},
    turn::step,
};

/// What each message counts for beyond its own bytes, so that tiny ones are not free.
const MESSAGE_OVERHEAD: usize = 64;

fn malformed(cause: impl ToString) -> DisconnectReason {
    DisconnectReason::Malformed(cause.to_string())
}

pub(super) fn receive_from_clients(
    mut renet: ResMut<RenetServer>,
    mut connections: Query<(Entity, &mut Connection)>,
    mut viewers: Query<&mut Viewing>,
    peers: Res<Connections>,
    mut dock: ResMut<Dock>,
    mut stats: ResMut<AmbitStats>,
    clock: Res<WorldClock>,
    time: Res<Time<Real>>,
    settings: Res<AmbitSettings>,
    mut commands: Commands,
) {
    let mut read =
        |entity, connection: &mut Connection, commands: &mut Commands, channel, bytes: &[u8]| {
            stats.payload_bytes_received += bytes.len() as u64;
            if connection.fault.is_none() && !connection.is_closing() {
                let viewer = connection.client.and_then(|client| viewers.get_mut(client).ok());
                let viewer = viewer.map(Mut::into_inner);
                let mut reader = Reader {
                    entity,
                    viewer,
                    now: clock.now(),
                    real_time: time.elapsed(),
                    settings: &settings,
                    commands,
                };
                connection.fault = reader.read(connection, channel, bytes).err().map(Box::new);
            }
        };
    for (peer, datagram) in dock.arrivals.iter() {
        let found = peers.0.get(&peer).and_then(|entity| connections.get_mut(*entity).ok());
        let Some((entity, mut connection)) = found else { continue };
        // Any datagram shows that the link works, even one whose messages wait for a lost one.
        if connection.client.is_some() || connection.is_queueing {
            connection.waited = Duration::ZERO;
        }
        for part in bundle::parts(datagram) {
            let admitted = part.and_then(|part| match part {
                Part::Renet(packet) => {
                    let renet = &mut (&mut renet.0, peer);
                    connection.gate.admit(renet, packet, time.elapsed())
                }
                Part::Message(bytes) => {
                    read(entity, &mut connection, &mut commands, Channel::Unreliable, bytes);
                    Ok(())
                }
            });
            if let Err(cause) = admitted {
                connection.fault.get_or_insert_with(|| Box::new(malformed(cause)));
            }
        }
    }
    dock.clear_arrivals();

    for (entity, connection) in &mut connections {
        let connection = connection.into_inner();
        if connection.gate.take_news() {
            for channel in [Channel::Unreliable, Channel::Reliable] {
                while let Some(bytes) = renet.receive_message(connection.id, channel) {
                    connection.gate.read += u64::from(channel == Channel::Reliable);
                    read(entity, connection, &mut commands, channel, &bytes);
                }
            }
        }
        let waited = connection.waited;
        connection.waited += time.delta().min(LONGEST_STEP);
        let reason = match connection.fault.take() {
            _ if connection.poll_closed(&mut renet, clock.now(), settings.linger) => {
                DisconnectReason::Requested
            }
            _ if connection.is_closing() => continue,
            Some(reason) => *reason,
            _ if connection.too_slow || connection.is_overfull() => DisconnectReason::TooSlow,
            _ if waited > settings.timeout => DisconnectReason::TimedOut,
            _ => continue,
        };
        commands.queue(step(move |world| clients::end_connection(world, entity, reason)));
    }
}

struct Reader<'a, 'w, 's> {
    /// The connection's.
    entity: Entity,
    /// `None` until it has joined.
    viewer: Option<&'a mut Viewing>,
    now: Duration,
    real_time: Duration,
    settings: &'a AmbitSettings,
    commands: &'a mut Commands<'w, 's>,
}

impl Reader<'_, '_, '_> {
    fn read(
        &mut self,
        connection: &mut Connection,
        channel: Channel,
        bytes: &[u8],
    ) -> Result<(), DisconnectReason> {
        let limit = self.settings.max_receive_rate;
        if connection.bytes.spend(bytes.len() + MESSAGE_OVERHEAD, limit, self.now)
            != Verdict::Allowed
        {
            let why = format!(
                "this client sends more than its `max_receive_rate` of {limit} bytes a second"
            );
            return Err(DisconnectReason::Refused(why));
        }
        if self.viewer.is_some() || connection.is_queueing {
            connection.waited = Duration::ZERO;
        }
        let message = match channel {
            Channel::Unreliable => match Ack::decode(bytes).map_err(malformed)? {
                Some(ack) => {
                    if let Some(viewer) = &mut self.viewer {
                        viewer.note_ack(ack, self.real_time);
                    }
                    return Ok(());
                }
                None => codec::decode(bytes),
            },
            Channel::Reliable => match connection.joiner.push(bytes).map_err(malformed)? {
                Some(whole) => codec::decode(&whole),
                None => return Ok(()),
            },
        };
        match (message.map_err(malformed)?, channel) {
            (ClientMessage::Ping { sent }, Channel::Unreliable) => {
                let server = self.now.as_micros() as u64;
                connection
                    .prompt_outbox()
                    .unreliable(&ServerMessage::Pong { sent, server }.encode());
            }
            (ClientMessage::Hello { version, introduction }, Channel::Reliable)
                if !connection.said_hello =>
            {
                connection.said_hello = true;
                let entity = self.entity;
                self.commands.queue(step(move |world| {
                    joining::answer_hello(world, entity, version, &introduction)
                }));
            }
            (ClientMessage::Action(request), Channel::Reliable) => {
                let within_rate = self.count_request(connection, request.size(), true)?;
                self.as_client(move |world, client| {
                    action::handle_remote(world, client, request, within_rate);
                    Ok(())
                });
            }
            (ClientMessage::Action(request), Channel::Unreliable) => {
                if self.count_request(connection, request.size(), true)? {
                    self.as_client(move |world, client| {
                        action::handle_expendable(world, client, request)
                    });
                }
            }
            // The server asks for these, so they count only towards the bytes.
            (ClientMessage::Completion(completion), Channel::Reliable) => {
                self.as_client(move |world, client| {
                    action::handle_completion(world, client, completion);
                    Ok(())
                })
            }
            (ClientMessage::Answer { exchange, confirms }, Channel::Reliable) => {
                self.as_client(move |world, client| {
                    action::handle_answer(world, client, exchange, confirms);
                    Ok(())
                })
            }
            (ClientMessage::Ready { redirects: directions }, Channel::Reliable) => {
                connection.is_ready_to_move = directions == connection.directions
            }
            (ClientMessage::GameMessage(letter), _) => {
                if self.count_request(
                    connection,
                    letter.body.len() + size_of_val(&letter.entities[..]),
                    channel == Channel::Unreliable,
                )? {
                    self.as_client(move |world, client| {
                        let registry = world.resource::<Registry>().clone();
                        message::receive(world, &registry.client_messages, client, &letter)
                    });
                }
            }
            // How many of these there are is the server's choice, so they count only towards the bytes.
            (ClientMessage::Write(write), Channel::Reliable)
                if write.value.len() <= MAX_REQUEST_BYTES =>
            {
                self.as_client(move |world, client| {
                    grant::handle_write(world, client, &write).map_err(|error| error.to_string())
                });
            }
            _ => return Err(malformed("a message came out of turn, or is too large")),
        }
        Ok(())
    }

    /// Returns whether the request is within the rate. Over it, one that cannot be turned down
    /// without the sender being misled ends the connection, as does going on regardless.
    fn count_request(
        &self,
        connection: &mut Connection,
        size: usize,
        can_turn_down: bool,
    ) -> Result<bool, DisconnectReason> {
        if self.viewer.is_none() {
            return Err(malformed("a request came before the welcome"));
        }
        if size > MAX_REQUEST_BYTES {
            return Err(malformed("a request is over the size limit"));
        }
        let limit = self.settings.max_request_rate;
        match connection.requests.spend(1, limit, self.now) {
            Verdict::Allowed => Ok(true),
            Verdict::Over if can_turn_down => Ok(false),
            _ => Err(DisconnectReason::Refused(format!(
                "this client makes more than its `max_request_rate` of {limit} requests a second"
            ))),
        }
    }

    /// Runs `request` in its turn, unless the connection has lost its client by then.
    fn as_client(
        &mut self,
        request: impl FnOnce(&mut World, Entity) -> Result<(), String> + Send + Sync + 'static,
    ) {
        let connection = self.entity;
        self.commands.queue(step(move |world| {
            if let Some(client) =
                world.get::<Connection>(connection).and_then(|connection| connection.client)
                && let Err(cause) = request(world, client)
            {
                clients::end_connection(world, connection, malformed(cause));
            }
        }));
    }
}
