//! Reads what remote clients send, and holds each to its limits.

use std::time::Duration;

use ambit_core::{
    codec,
    limiter::Verdict,
    viewer::Viewer,
    wire::{
        MAX_REQUEST_BYTES,
        messages::{ClientMessage, ServerMessage},
    },
};
use bevy::prelude::*;
use bevy_renet::RenetServer;

use super::{Connection, Viewing, clients};
use crate::{
    AmbitSettings, AmbitStats, DisconnectReason, WorldClock, action, grant, message,
    registry::Registry,
    transport::{Channel, Gates, LONGEST_STEP},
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
    mut gates: ResMut<Gates>,
    mut stats: ResMut<AmbitStats>,
    clock: Res<WorldClock>,
    time: Res<Time<Real>>,
    settings: Res<AmbitSettings>,
    mut commands: Commands,
) {
    for (entity, connection) in &mut connections {
        let connection = connection.into_inner();
        connection.waited += time.delta().min(LONGEST_STEP);
        let mut viewer = connection.client.and_then(|client| viewers.get_mut(client).ok());
        let mut reader = Reader {
            entity,
            viewer: viewer.as_mut().map(|viewer| viewer.bypass_change_detection().get_mut()),
            now: clock.now(),
            settings: &settings,
            commands: &mut commands,
        };
        let mut verdict = Ok(());
        let has_news = gates.take_news(connection.id);
        for channel in [Channel::Unreliable, Channel::Reliable].into_iter().filter(|_| has_news) {
            while let Some(bytes) = renet.receive_message(connection.id, channel) {
                stats.payload_bytes_received += bytes.len() as u64;
                if channel == Channel::Reliable {
                    gates.count_reliable(connection.id);
                }
                if verdict.is_ok() && !connection.is_closing() {
                    verdict = reader.read(connection, channel, &bytes);
                }
            }
        }
        let reason = match (verdict, connection.closes_at) {
            (_, Some(time)) if clock.now() >= time => DisconnectReason::Requested,
            (_, Some(_)) => continue,
            (Err(reason), _) => reason,
            _ if connection.too_slow || connection.outbox.is_overfull() => {
                DisconnectReason::TooSlow
            }
            _ if connection.waited > settings.timeout => DisconnectReason::TimedOut,
            _ => continue,
        };
        commands.queue(step(move |world| clients::end_connection(world, entity, reason)));
    }
}

struct Reader<'a, 'w, 's> {
    /// The connection's.
    entity: Entity,
    /// `None` until it has joined.
    viewer: Option<&'a mut Viewer>,
    now: Duration,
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
        if self.viewer.is_some() {
            connection.waited = Duration::ZERO;
        }
        let message = match channel {
            Channel::Unreliable => codec::decode(bytes),
            Channel::Reliable => match connection.joiner.push(bytes).map_err(malformed)? {
                Some(whole) => codec::decode(&whole),
                None => return Ok(()),
            },
        };
        match (message.map_err(malformed)?, channel) {
            (ClientMessage::Ping { sent }, Channel::Unreliable) => {
                let server = self.now.as_micros() as u64;
                connection.outbox.unreliable(ServerMessage::Pong { sent, server }.encode());
            }
            (ClientMessage::Ack(ack), Channel::Unreliable) => {
                self.viewer.iter_mut().for_each(|viewer| viewer.handle_ack(&ack, self.now));
            }
            (ClientMessage::Hello { version, introduction }, Channel::Reliable)
                if !connection.said_hello =>
            {
                connection.said_hello = true;
                let entity = self.entity;
                self.commands.queue(step(move |world| {
                    clients::answer_hello(world, entity, version, &introduction)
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
            (ClientMessage::Letter(letter), _) => {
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
