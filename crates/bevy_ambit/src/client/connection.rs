//! Messages to and from the server.

use std::time::Duration;

use ambit_core::{
    codec,
    wire::{
        messages::{Ack, ClientMessage, PROTOCOL_VERSION, ServerMessage},
        state,
    },
};
use bevy::prelude::*;
use bevy_renet::RenetClient;

use super::{ClientSession, replicas, stop};
use crate::{
    AmbitSettings, AmbitStats, Client, Connected, DisconnectReason, LocalClient, Role,
    registry::Registry,
    transport::{Channel, Gates, LONGEST_STEP, THE_SERVER},
    turn::in_turn,
};

fn malformed(cause: impl ToString) -> DisconnectReason {
    DisconnectReason::Malformed(cause.to_string())
}

pub(super) fn receive_from_server(world: &mut World) {
    in_turn(world, |world| {
        // Commits go first, so that the state which waits for them need not be held.
        let channels = [Channel::Reliable, Channel::Unreliable, Channel::Bulk];
        let received = channels.into_iter().try_for_each(|channel| receive(world, channel));
        match received.and_then(|()| check_alive(world)) {
            Ok(()) => replicas::apply_changes(world),
            Err(reason) => stop(world, reason),
        }
    });
}

fn receive(world: &mut World, channel: Channel) -> Result<(), DisconnectReason> {
    // What is in bulk is never sent again, so it waits in renet for the welcome.
    if channel == Channel::Bulk && world.resource::<ClientSession>().local_client.is_none() {
        return Ok(());
    }
    while let Some(bytes) = world.resource_mut::<RenetClient>().receive_message(channel) {
        world.resource_mut::<AmbitStats>().payload_bytes_received += bytes.len() as u64;
        let session = world.resource_mut::<ClientSession>().into_inner();
        match channel {
            Channel::Unreliable if bytes.first() == Some(&state::TAG) => {
                if session.local_client.is_some() {
                    session.inbox.handle_state(&bytes).map_err(malformed)?;
                }
            }
            Channel::Unreliable => handle(world, &bytes)?,
            Channel::Reliable => {
                if let Some(message) = session.reliable.push(&bytes).map_err(malformed)? {
                    handle(world, &message)?;
                }
            }
            Channel::Bulk => {
                if let Some(packet) = session.bulk.push(&bytes).map_err(malformed)? {
                    // The server never gives up on a bulk packet, so this answer must not be lost.
                    let sequence = session.inbox.handle_state(&packet).map_err(malformed)?;
                    let ack = Ack { packets: vec![sequence..=sequence], commits: 0 };
                    session.outbox.reliable(&ClientMessage::Ack(ack).encode());
                }
            }
        }
    }
    Ok(())
}

fn handle(world: &mut World, message: &[u8]) -> Result<(), DisconnectReason> {
    let local = world.resource::<Time<Real>>().elapsed();
    let session = world.resource_mut::<ClientSession>().into_inner();
    match codec::decode(message).map_err(malformed)? {
        ServerMessage::Refused { reason } => return Err(DisconnectReason::Refused(reason)),
        ServerMessage::Pong { sent, server } => {
            let (sent, server) = (Duration::from_micros(sent), Duration::from_micros(server));
            session.clock.handle_pong(sent, server, local);
            let round_trip = session.clock.round_trip().unwrap_or_default();
            world.resource_mut::<AmbitStats>().round_trip = round_trip;
        }
        ServerMessage::Welcome if session.said_hello && session.local_client.is_none() => {
            let client = world.spawn((Client, LocalClient)).id();
            world.resource_mut::<ClientSession>().local_client = Some(client);
            world.insert_resource(Role::Client);
            world.trigger(Connected { client });
        }
        ServerMessage::Commit(commit) if session.local_client.is_some() => {
            session.inbox.handle_commit(&commit).map_err(malformed)?;
            if let Some(outcome) = commit.outcome {
                if session.outcomes.len() >= session.queue.pending() {
                    return Err(malformed("an outcome answers no action"));
                }
                session.outcomes.push(outcome.map(|()| commit.writes));
            }
        }
        _ => return Err(malformed("a message came out of turn")),
    }
    Ok(())
}

fn check_alive(world: &mut World) -> Result<(), DisconnectReason> {
    if let Some(reason) = world.resource::<RenetClient>().disconnect_reason() {
        return Err(world.resource_mut::<Gates>().closed(THE_SERVER, reason));
    }
    let step = world.resource::<Time<Real>>().delta().min(LONGEST_STEP);
    let timeout = world.resource::<AmbitSettings>().timeout;
    let mut session = world.resource_mut::<ClientSession>();
    if session.local_client.is_none() {
        session.connecting_for += step;
        if session.connecting_for > timeout {
            return Err(if session.said_hello {
                DisconnectReason::TimedOut
            } else {
                DisconnectReason::NoServer
            });
        }
    }
    Ok(())
}

pub(super) fn send_to_server(
    mut session: ResMut<ClientSession>,
    mut renet: ResMut<RenetClient>,
    mut gates: ResMut<Gates>,
    mut stats: ResMut<AmbitStats>,
    registry: Res<Registry>,
    time: Res<Time<Real>>,
) {
    if !renet.is_connected() {
        return;
    }
    if session.clock.poll_ping(time.elapsed()) {
        let sent = time.elapsed().as_micros() as u64;
        session.outbox.unreliable(ClientMessage::Ping { sent }.encode());
    }
    // Replicas and actions mean nothing without the clock, so joining waits for it.
    if !session.said_hello && session.clock.round_trip().is_some() {
        session.said_hello = true;
        let manifest =
            codec::encode(&registry.manifest()).expect("a manifest is strings and numbers");
        session
            .outbox
            .reliable(&ClientMessage::Hello { version: PROTOCOL_VERSION, manifest }.encode());
    }
    if let Some(ack) = session.inbox.poll_ack() {
        session.outbox.unreliable(ClientMessage::Ack(ack).encode());
    }
    for (channel, message) in session.outbox.drain() {
        stats.payload_bytes_sent += message.len() as u64;
        gates.wake(THE_SERVER);
        renet.send_message(channel, message);
    }
}
