//! Messages to and from the server.

use std::time::Duration;

use ambit_core::{
    codec,
    wire::{
        bundle::{self, Bundler, Part},
        messages::{
            ClientMessage, Introduction, JoinReason, PROTOCOL_VERSION, ServerMessage, SessionKey,
        },
        packet_buffer::PacketBuffer,
        state,
    },
};
use bevy::prelude::*;
use bevy_renet::RenetClient;

use super::{
    ClientSession, journey, replicas,
    resume::{self, Suspended},
    stop,
};
use crate::{
    AmbitSettings, AmbitStats, Client, Connected, DisconnectReason, LocalClient, Role,
    action::{self, Notice},
    message,
    registry::Registry,
    transport::{Channel, Dock, LONGEST_STEP, Lingering, THE_SERVER},
    turn::in_turn,
};

/// A server's words are shown to the player and logged, so they are kept short and on one line.
const MAX_REASON_CHARS: usize = 2_000;

fn malformed(cause: impl ToString) -> DisconnectReason {
    DisconnectReason::Malformed(cause.to_string())
}

pub(super) fn receive_from_server(world: &mut World) {
    in_turn(world, |world| {
        if let Some(reason) = world.resource_mut::<ClientSession>().ending.take() {
            return stop(world, reason);
        }
        let arrivals = std::mem::take(&mut world.resource_mut::<Dock>().arrivals);
        let received = receive(world, &arrivals);
        replicas::apply_changes(world);
        let has_letters = !world.resource::<ClientSession>().letters.is_empty();
        // Even if the session is ending, since the last message may say why.
        let read = read_letters(world).and(action::read_notices(world).map_err(malformed));
        let went_on = received.and(read).map(|()| journey::advance(world));
        match went_on.and_then(|()| check_alive(world)) {
            // The game gets a frame to read them in while it is still `playing`.
            Err(reason @ (DisconnectReason::ClosedByPeer | DisconnectReason::Refused(_)))
                if has_letters =>
            {
                world.resource_mut::<ClientSession>().ending = Some(reason);
            }
            Err(reason) => stop(world, reason),
            Ok(()) => {}
        }
    });
}

fn receive(world: &mut World, arrivals: &PacketBuffer<u64>) -> Result<(), DisconnectReason> {
    let (mut messages, now) = (Vec::new(), world.resource::<Time<Real>>().elapsed());
    world
        .resource_scope(|world, mut renet: Mut<RenetClient>| {
            let opened = world.resource_mut::<Dock>().opened.remove(&THE_SERVER).is_some();
            let gate = &mut world.resource_mut::<ClientSession>().into_inner().gate;
            gate.is_used |= opened;
            arrivals.iter().flat_map(|(_, datagram)| bundle::parts(datagram)).try_for_each(|part| {
                match part? {
                    Part::Renet(packet) => gate.admit(&mut renet.0, packet, now)?,
                    Part::Message(message) => messages.push(message),
                }
                Ok::<_, ambit_core::wire::Malformed>(())
            })
        })
        .map_err(malformed)?;
    // Any datagram shows that the link works, even one that only acknowledges.
    if !arrivals.is_empty() {
        world.resource_mut::<ClientSession>().note_sign_of_life();
    }
    // Commits go first, so that the state which waits for them need not be held.
    for channel in [Channel::Reliable, Channel::Unreliable] {
        while let Some(bytes) = world.resource_mut::<RenetClient>().receive_message(channel) {
            read(world, &bytes, channel)?;
        }
    }
    messages.into_iter().try_for_each(|message| read(world, message, Channel::Unreliable))
}

fn read(world: &mut World, bytes: &[u8], channel: Channel) -> Result<(), DisconnectReason> {
    world.resource_mut::<AmbitStats>().payload_bytes_received += bytes.len() as u64;
    let session = world.resource_mut::<ClientSession>().into_inner();
    let joined = session.is_welcome();
    session.note_sign_of_life();
    match channel {
        // State that overtakes the welcome is not acknowledged, and so is sent again.
        Channel::Unreliable if state::is_state(bytes) && !joined => Ok(()),
        Channel::Unreliable if state::is_state(bytes) => {
            session.inbox.handle_state(bytes).map_err(malformed)
        }
        Channel::Unreliable => handle(world, bytes, channel),
        Channel::Reliable => {
            let message = session.joiner.push(bytes).map_err(malformed)?;
            message.map_or(Ok(()), |message| handle(world, &message, channel))
        }
    }
}

fn handle(world: &mut World, message: &[u8], channel: Channel) -> Result<(), DisconnectReason> {
    let local = world.resource::<Time<Real>>().elapsed();
    let session = world.resource_mut::<ClientSession>().into_inner();
    let joined = session.is_welcome();
    match codec::decode(message).map_err(malformed)? {
        ServerMessage::Refused { reason } => {
            let printable = reason.chars().filter(|character| !character.is_control());
            return Err(DisconnectReason::Refused(printable.take(MAX_REASON_CHARS).collect()));
        }
        ServerMessage::Pong { sent, server } => {
            let (sent, server) = (Duration::from_micros(sent), Duration::from_micros(server));
            session.clock.handle_pong(sent, server, local);
            session.pings.handle_pong(local);
            if let Some(sample) = local.checked_sub(sent) {
                session.gate.congestion.lock().handle_round_trip(sample, local);
            }
            let round_trip = session.clock.round_trip().unwrap_or_default();
            world.resource_mut::<AmbitStats>().round_trip = round_trip;
        }
        ServerMessage::Redirect(direction) => journey::follow(world, direction)?,
        ServerMessage::Welcome(welcome)
            if session.said_hello && !joined && session.local_client.is_some() =>
        {
            journey::arrive(world, welcome)
        }
        ServerMessage::Welcome(welcome) if session.said_hello && !joined => {
            session.journey.begin();
            let client = world.spawn((Client, LocalClient)).id();
            let mut session = world.resource_mut::<ClientSession>();
            (session.local_client, session.waited) = (Some(client), Duration::ZERO);
            world.insert_resource(Role::Client);
            resume::handle_welcome(world, welcome);
            world.trigger(Connected { client });
        }
        ServerMessage::Commit(commit) if joined => {
            session.inbox.handle_commit(&commit).map_err(malformed)?;
            let actions = &mut session.actions;
            actions.notices.extend(commit.settles.map(Notice::Settled));
            if let Some((number, outcome)) = commit.outcome {
                if actions.outcomes.len() >= actions.unanswered() {
                    return Err(malformed("an outcome answers no action"));
                }
                actions.outcomes.push((number, outcome.map(|()| commit.writes)));
            }
        }
        ServerMessage::Batch(batch) if joined => session.actions.notices.push(Notice::Batch(batch)),
        ServerMessage::Proposal { exchange, request } if joined => {
            session.actions.notices.push(Notice::Proposal(exchange, request))
        }
        ServerMessage::ExchangeEnded { exchange, result } if joined => {
            session.actions.notices.push(Notice::ExchangeEnded(exchange, result))
        }
        ServerMessage::GameMessage(letter) if joined => {
            session.letters.push((letter, channel == Channel::Reliable))
        }
        ServerMessage::GameMessage(_) if channel == Channel::Unreliable => {}
        _ => return Err(malformed("a message came out of turn")),
    }
    Ok(())
}

fn read_letters(world: &mut World) -> Result<(), DisconnectReason> {
    let registry = world.resource::<Registry>().clone();
    for (letter, reliable) in std::mem::take(&mut world.resource_mut::<ClientSession>().letters) {
        // An unreliable message can overtake the commit that its entity waits for.
        let inbox = &world.resource::<ClientSession>().inbox;
        if reliable || !letter.entities.iter().any(|id| inbox.holds_back(*id)) {
            message::receive(world, &registry.server_messages, Entity::PLACEHOLDER, &letter)
                .map_err(malformed)?;
        }
    }
    Ok(())
}

fn check_alive(world: &mut World) -> Result<(), DisconnectReason> {
    if let Some(reason) = world.resource::<Dock>().lost_server() {
        return Err(reason.clone());
    }
    if let Some(reason) = world.resource::<RenetClient>().disconnect_reason() {
        return Err(world.resource_mut::<Dock>().closed(THE_SERVER, reason));
    }
    let step = world.resource::<Time<Real>>().delta().min(LONGEST_STEP);
    let timeout = world.resource::<AmbitSettings>().timeout;
    let awaits_last_session = world.resource::<Lingering>().has_client();
    let mut session = world.resource_mut::<ClientSession>();
    if !awaits_last_session {
        session.waited += step;
    }
    match (session.said_hello || session.local_client.is_some(), session.has_token) {
        _ if session.outbox.is_overfull() => Err(DisconnectReason::TooSlow),
        _ if session.waited <= timeout => Ok(()),
        (true, _) => Err(DisconnectReason::TimedOut),
        (false, true) => Err(DisconnectReason::TokenNotAccepted),
        (false, false) => Err(DisconnectReason::NoServer),
    }
}

pub(super) fn send_to_server(
    session: ResMut<ClientSession>,
    mut renet: ResMut<RenetClient>,
    mut dock: ResMut<Dock>,
    mut stats: ResMut<AmbitStats>,
    suspended: Option<Res<Suspended>>,
    registry: Res<Registry>,
    lingering: Res<Lingering>,
    time: Res<Time<Real>>,
) {
    let session = session.into_inner();
    if session.journey.detour.is_some() {
        session.outbox.drain_unreliable(|_| {});
    }
    if !renet.is_connected() {
        return;
    }
    let approach = session.journey.approach;
    let is_worried = session.pings.poll_extra(time.elapsed(), session.journey.suspects_server());
    let outbox = session.journey.detour.as_mut().unwrap_or(&mut session.outbox);
    if session.clock.poll_ping(time.elapsed()) || is_worried {
        let sent = time.elapsed().as_micros() as u64;
        outbox.unreliable(&ClientMessage::Ping { sent }.encode());
    }
    // Replicas and actions mean nothing without the clock, so joining waits for it. It also
    // waits for the last session's connection, which it could otherwise replace too soon.
    if !session.said_hello && !lingering.has_client() && session.clock.round_trip().is_some() {
        session.said_hello = true;
        let own = session.ticket.map(|ticket| (ticket.key, session.actions.oldest_unanswered()));
        let resume =
            own.or(suspended.map(|suspended| (suspended.ticket.key, suspended.first_unanswered)));
        outbox.reliable(&hello(&registry, resume, approach));
    }
    if let Some(ack) = session.inbox.poll_ack() {
        outbox.unreliable(&ack.encode());
    }
    // Whatever no transport has taken is lost.
    dock.departures.clear();
    let out = Bundler::new(&mut dock.departures, THE_SERVER);
    stats.payload_bytes_sent += session.gate.send(&mut renet.0, outbox, out, time.elapsed()) as u64;
}

/// `resume` is the key of a place to take up again, and the number of the oldest unanswered action.
pub(super) fn hello(
    registry: &Registry,
    resume: Option<(SessionKey, u64)>,
    approach: JoinReason,
) -> Vec<u8> {
    let introduction =
        codec::encode(&Introduction { manifest: registry.manifest(), resume, reason: approach });
    let introduction = introduction.expect("an introduction is strings and numbers");
    ClientMessage::Hello { version: PROTOCOL_VERSION, introduction }.encode()
}
