//! Reads what remote clients send, and holds each to its limits.

use std::time::Duration;

use ambit_core::{
    cache,
    limiter::Verdict,
    wire::{
        MAX_REQUEST_BYTES, bundle,
        messages::{Hello, Ping, Pong, Ready, WireMessage},
        packet_buffer::PacketBuffer,
    },
};
use bevy::prelude::*;
use bevy_renet::RenetServer;

use super::{
    connection::{Connection, Connections, Timers},
    handlers::{BatchedMessages, ClientMessageHandlers, Handle, Quota, Requesters, Violation},
    handshake::answer_hello,
    leaving::end_connection,
};
use crate::{
    connection::channels::Channel,
    io::packets::ServerQueues,
    shared::{
        clock::{LONGEST_STEP, WorldClock},
        role::DisconnectReason,
        settings::AmbitSettings,
        stats::AmbitStats,
        steps::as_step,
        systems::call_later,
    },
};

/// What each message counts for beyond its own bytes, so that tiny ones are not free.
const MESSAGE_OVERHEAD: usize = 64;

pub(super) fn receive_from_clients(
    mut renet: ResMut<RenetServer>,
    mut connections: Query<(Entity, &mut Connection, &mut Timers)>,
    handlers: Res<ClientMessageHandlers>,
    (mut batches, mut requesters): (ResMut<BatchedMessages>, ResMut<Requesters>),
    peers: Res<Connections>,
    mut queues: ResMut<ServerQueues>,
    mut stats: ResMut<AmbitStats>,
    clock: Res<WorldClock>,
    time: Res<Time<Real>>,
    settings: Res<AmbitSettings>,
    mut delivered: Local<[PacketBuffer<Entity>; 2]>,
    mut commands: Commands,
) {
    // Reading changes nothing that `send_to_clients` looks for.
    let renet = renet.bypass_change_detection();
    for batch in batches.0.values_mut() {
        batch.clear();
    }
    requesters.0.clear();
    let mut read = |entity,
                    (connection, timers): (&mut Connection, &mut Timers),
                    commands: &mut Commands,
                    channel,
                    bytes: &[u8]| {
        stats.payload_bytes_received += bytes.len() as u64;
        if connection.fault.is_none() && !connection.is_closing() {
            let mut reader = Reader {
                entity,
                handlers: &handlers,
                batches: &mut batches,
                requesters: &mut requesters,
                now: clock.now(),
                settings: &settings,
                commands,
            };
            connection.fault = reader.read(connection, channel, bytes).err().map(Box::new);
            timers.note_packet(connection);
        }
    };
    let arrivals = queues.packets.arrivals.iter();
    let arrivals = arrivals.filter_map(|(peer, datagram)| Some((*peers.0.get(&peer)?, datagram)));
    cache::in_batches(arrivals, |batch, next| {
        let sender = |(entity, _): &(Entity, &[u8])| Some(connections.get(*entity).ok()?.1);
        batch.iter().filter_map(sender).for_each(|connection| connection.reliability.prefetch());
        next.iter().filter_map(sender).for_each(cache::prefetch);
        unbundle(batch, &mut connections, &mut delivered, time.elapsed());
    });
    queues.clear_arrivals();
    for channel in [Channel::Unreliable, Channel::Reliable] {
        for (entity, bytes) in delivered[channel as usize].iter() {
            if let Ok((_, mut connection, mut timers)) = connections.get_mut(entity) {
                read(entity, (&mut connection, &mut timers), &mut commands, channel, bytes);
            }
        }
        delivered[channel as usize].clear();
    }

    let step = time.delta().min(LONGEST_STEP);
    for (entity, connection, mut timers) in &mut connections {
        if timers.is_settled && timers.waited <= settings.timeout {
            timers.waited += step;
            continue;
        }
        let connection = connection.into_inner();
        if !connection.reliability.is_bundled {
            for channel in [Channel::Unreliable, Channel::Reliable] {
                while let Some(bytes) = renet.receive_message(connection.id, channel) {
                    read(entity, (connection, &mut timers), &mut commands, channel, &bytes);
                }
            }
        }
        let waited = timers.waited;
        timers.waited += step;
        let reason = match connection.fault.take() {
            _ if connection.poll_closed(renet, clock.now(), settings.linger) => {
                DisconnectReason::Requested
            }
            _ if connection.is_closing() => continue,
            Some(reason) => *reason,
            _ if connection.too_slow || connection.is_overfull() => DisconnectReason::TooSlow,
            _ if waited > settings.timeout => DisconnectReason::TimedOut,
            _ => continue,
        };
        commands.queue(as_step(move |world: &mut World| end_connection(world, entity, reason)));
    }
}

/// Gives each datagram to its connection, and puts the messages that can now be read in `delivered`, by channel.
fn unbundle(
    arrivals: &[(Entity, &[u8])],
    connections: &mut Query<(Entity, &mut Connection, &mut Timers)>,
    delivered: &mut [PacketBuffer<Entity>; 2],
    now: Duration,
) {
    for &(entity, datagram) in arrivals {
        let Ok((_, mut connection, mut timers)) = connections.get_mut(entity) else { continue };
        for part in bundle::parts(datagram) {
            let keep = |channel, bytes: &[u8]| delivered[channel as usize].push(entity, bytes);
            if let Err(cause) =
                part.and_then(|part| connection.reliability.receive(part, now, keep))
            {
                connection.fail(DisconnectReason::malformed(cause));
            }
        }
        // Any datagram shows that the link works, even one whose messages wait for a lost one.
        timers.note_packet(&connection);
    }
}

struct Reader<'a, 'w, 's> {
    /// The connection's.
    entity: Entity,
    handlers: &'a ClientMessageHandlers,
    batches: &'a mut BatchedMessages,
    requesters: &'a mut Requesters,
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
        match channel {
            Channel::Unreliable => self.dispatch(connection, channel, bytes),
            Channel::Reliable => {
                match connection.reassembler.push(bytes).map_err(DisconnectReason::malformed)? {
                    Some(whole) => self.dispatch(connection, channel, &whole),
                    None => Ok(()),
                }
            }
        }
    }

    fn dispatch(
        &mut self,
        connection: &mut Connection,
        channel: Channel,
        message: &[u8],
    ) -> Result<(), DisconnectReason> {
        let tag =
            *message.first().ok_or_else(|| DisconnectReason::malformed("a message is empty"))?;
        if channel == Channel::Unreliable
            && let Some(batch) = self.batches.0.get_mut(&tag)
        {
            if let Some(client) = connection.client {
                batch.push((self.entity, client), message);
            }
            return Ok(());
        }
        match (tag, channel) {
            (Ping::TAG, Channel::Unreliable) => {
                let Ping { sent } = Ping::decode(message).map_err(DisconnectReason::malformed)?;
                let server = self.now.as_micros() as u64;
                connection.prompt_outbox().unreliable(&Pong { sent, server }.encode());
            }
            (Hello::TAG, Channel::Reliable) if !connection.said_hello => {
                let hello = Hello::decode(message).map_err(DisconnectReason::malformed)?;
                connection.said_hello = true;
                self.commands.queue(as_step(call_later(answer_hello, (self.entity, hello))));
            }
            (Ready::TAG, Channel::Reliable) => {
                let Ready { redirects } =
                    Ready::decode(message).map_err(DisconnectReason::malformed)?;
                connection.is_ready_to_move = redirects == connection.redirects;
            }
            _ => {
                let decoded =
                    self.handlers.decode(tag, message, channel).ok_or_else(out_of_turn)?;
                let (quota, handle) = decoded.map_err(DisconnectReason::malformed)?;
                let is_within_rate = self.spend(connection, quota, channel)?;
                if is_within_rate || channel == Channel::Reliable {
                    self.requesters
                        .0
                        .extend(connection.client.filter(|_| channel == Channel::Reliable));
                    self.queue(handle, is_within_rate);
                }
            }
        }
        Ok(())
    }

    /// Returns whether a message is within the rate. Over it, one that cannot be turned down
    /// without the sender being misled ends the connection, as does going on regardless.
    fn spend(
        &self,
        connection: &mut Connection,
        quota: Quota,
        channel: Channel,
    ) -> Result<bool, DisconnectReason> {
        let (size, can_reject) = match quota {
            Quota::Forbidden => return Err(out_of_turn()),
            Quota::Solicited => return Ok(true),
            Quota::Request { size, can_reject } => (size, can_reject),
        };
        if connection.client.is_none() {
            return Err(DisconnectReason::malformed("a request came before the welcome"));
        }
        if size > MAX_REQUEST_BYTES {
            return Err(DisconnectReason::malformed("a request is over the size limit"));
        }
        let limit = self.settings.max_request_rate;
        match connection.requests.spend(1, limit, self.now) {
            Verdict::Allowed => Ok(true),
            Verdict::Over if can_reject || channel == Channel::Unreliable => Ok(false),
            _ => Err(DisconnectReason::Refused(format!(
                "this client makes more than its `max_request_rate` of {limit} requests a second"
            ))),
        }
    }

    /// Runs a handler as a step, unless the connection has lost its client by then.
    fn queue(&mut self, handle: Handle, is_within_rate: bool) {
        let connection = self.entity;
        self.commands.queue(as_step(move |world: &mut World| {
            if let Some(&Connection { client: Some(client), .. }) = world.get(connection)
                && let Err(Violation(cause)) = handle(world, client, is_within_rate)
            {
                end_connection(world, connection, DisconnectReason::malformed(cause));
            }
        }));
    }
}

fn out_of_turn() -> DisconnectReason {
    DisconnectReason::malformed("a message came out of turn, or is too large")
}
