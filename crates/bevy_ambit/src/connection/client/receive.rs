//! Reads what the server sends, and notices when the connection has ended.

use std::time::Duration;

use ambit_core::wire::{
    Malformed, bundle,
    messages::{Pong, Refused, Welcome},
    packet_buffer::PacketBuffer,
};
use bevy::prelude::*;
use bevy_renet::RenetClient;

use super::{
    handlers::{ApplyReceived, Handled, Incoming, ServerMessageHandler, ServerMessageHandlers},
    hooks::Welcomed,
    lifecycle::stop_client,
    resume::abandon_resume,
    session::{ClientSession, ResumeToken},
};
use crate::{
    connection::{
        channels::Channel,
        events::{Client, Connected, LocalClient, Reconnected},
        renet::explain_disconnect,
    },
    io::{packets::ClientQueues, transport::LastSession},
    shared::{
        clock::LONGEST_STEP,
        hooks::run_hooks_later,
        role::{DisconnectReason, Role},
        settings::AmbitSettings,
        stats::AmbitStats,
        steps::run_step,
        systems::call,
    },
};

/// A server's words are shown to the player and logged, so they are kept short and on one line.
const MAX_REASON_CHARS: usize = 2_000;

pub(crate) fn receive_from_server(world: &mut World) {
    run_step(world, |world| {
        if let Some(reason) = world.resource_mut::<ClientSession>().ending.take() {
            return stop_client(world, reason);
        }
        let (messages, read) = call(world, read_packets, ());
        let handled = messages.iter().try_for_each(|(channel, message)| {
            match find_handler(world, message, channel)? {
                Some(handler) => (handler.run)(world, message, channel),
                None => Ok(()),
            }
        });
        if let Err(reason) = handled.and(read) {
            world.resource_mut::<ClientSession>().fail(reason);
        }
        // Even if the session is ending, since the last message may say why.
        if world.resource_mut::<ClientSession>().take_needs_applying() || !messages.is_empty() {
            world.run_schedule(ApplyReceived);
        }
        if let Some(reason) = call(world, poll_end, ()) {
            stop_client(world, reason);
        }
    });
}

/// Returns this frame's whole messages, up to any fault.
fn read_packets(
    mut session: ResMut<ClientSession>,
    mut renet: ResMut<RenetClient>,
    mut queues: ResMut<ClientQueues>,
    mut stats: ResMut<AmbitStats>,
    time: Res<Time<Real>>,
) -> (PacketBuffer<Channel>, Handled) {
    if queues.is_open && renet.is_connecting() {
        renet.set_connected();
        session.reliability.is_bundled = true;
    }
    let arrivals = std::mem::take(&mut queues.packets.arrivals);
    session.unanswered_bytes += arrivals.size();
    // Any datagram shows that the link works, even one that only acknowledges.
    let mut has_heard = !arrivals.is_empty();
    let (mut chunks, mut unreliable) = (PacketBuffer::default(), PacketBuffer::default());
    let mut keep = |channel, bytes: &[u8]| {
        stats.payload_bytes_received += bytes.len() as u64;
        if channel == Channel::Reliable { &mut chunks } else { &mut unreliable }.push((), bytes);
    };
    let mut parts = arrivals.iter().flat_map(|(_, datagram)| bundle::parts(datagram));
    let received =
        parts.try_for_each(|part| session.reliability.receive(part?, time.elapsed(), &mut keep));
    for channel in [Channel::Reliable, Channel::Unreliable] {
        while let Some(bytes) = renet.receive_message(channel) {
            has_heard = true;
            keep(channel, &bytes);
        }
    }
    if has_heard {
        session.note_sign_of_life();
    }
    // Commits go first, so that the state which waits for them need not be held.
    let mut messages = PacketBuffer::default();
    let joined = chunks.iter().try_for_each(|((), chunk)| -> Result<(), Malformed> {
        if let Some(whole) = session.reassembler.push(chunk)? {
            messages.push(Channel::Reliable, &whole);
        }
        Ok(())
    });
    let result = joined.and(received).map_err(DisconnectReason::malformed);
    if result.is_ok() {
        for ((), message) in unreliable.iter() {
            messages.push(Channel::Unreliable, message);
        }
    }
    (messages, result)
}

/// `None` for an unreliable message that has overtaken the welcome. State is not acknowledged then, and so is sent again.
fn find_handler(
    world: &World,
    message: &[u8],
    channel: Channel,
) -> Result<Option<ServerMessageHandler>, DisconnectReason> {
    let handler =
        message.first().and_then(|tag| world.resource::<ServerMessageHandlers>().0.get(tag));
    let handler =
        handler.ok_or_else(|| DisconnectReason::malformed("a message is of an unknown type"))?;
    match channel {
        _ if !handler.needs_welcome || world.resource::<ClientSession>().is_welcome() => {
            Ok(Some(handler.clone()))
        }
        Channel::Unreliable => Ok(None),
        Channel::Reliable => Err(DisconnectReason::malformed("a message came out of turn")),
    }
}

pub(crate) fn handle_refusal(In(refusal): In<Incoming<Refused>>) -> Handled {
    let printable = refusal.message.reason.chars().filter(|character| !character.is_control());
    Err(DisconnectReason::Refused(printable.take(MAX_REASON_CHARS).collect()))
}

pub(crate) fn handle_pong(
    In(pong): In<Incoming<Pong>>,
    mut session: ResMut<ClientSession>,
    mut stats: ResMut<AmbitStats>,
    time: Res<Time<Real>>,
) -> Handled {
    let Pong { sent, server } = pong.message;
    session.clock.handle_pong(
        Duration::from_micros(sent),
        Duration::from_micros(server),
        time.elapsed(),
    );
    if let Some(sample) = time.elapsed().checked_sub(Duration::from_micros(sent)) {
        session.reliability.congestion.lock().handle_round_trip(sample, time.elapsed());
    }
    session.pings.handle_pong(time.elapsed());
    stats.round_trip = session.clock.round_trip().unwrap_or_default();
    Ok(())
}

pub(crate) fn handle_welcome(
    In(welcome): In<Incoming<Welcome>>,
    mut session: ResMut<ClientSession>,
    mut role: ResMut<Role>,
    mut stats: ResMut<AmbitStats>,
    mut commands: Commands,
) -> Handled {
    if !session.said_hello || session.is_welcome() {
        return Err(DisconnectReason::malformed("a message came out of turn"));
    }
    let Welcome { key, grace_ms, session: serial, missed } = welcome.message;
    let is_migration = session.local_client.is_some();
    debug!(session = serial, is_resumed = missed.is_some(), is_migration, "admitted by the server");
    session.resume_token = Some(ResumeToken { key, grace: Duration::from_millis(grace_ms.into()) });
    session.waited = Duration::ZERO;
    let has_lost_link = session.migration.arrive(is_migration);
    let welcomed = run_hooks_later(Welcomed { serial, missed, is_migration });
    if is_migration {
        stats.server_changes += 1;
        commands.queue(welcomed);
        if has_lost_link {
            commands.trigger(Reconnected {});
        }
    } else {
        let client = commands.spawn((Client, LocalClient)).id();
        session.local_client = Some(client);
        *role = Role::Client;
        commands.queue(welcomed);
        abandon_resume(&mut commands);
        commands.trigger(Connected { client });
    }
    Ok(())
}

/// Why the session ends now, if it does.
fn poll_end(
    mut session: ResMut<ClientSession>,
    renet: Res<RenetClient>,
    queues: Res<ClientQueues>,
    last_session: LastSession,
    settings: Res<AmbitSettings>,
    time: Res<Time<Real>>,
) -> Option<DisconnectReason> {
    use DisconnectReason::*;
    if !last_session.is_draining() {
        session.waited += time.delta().min(LONGEST_STEP);
    }
    let has_new_messages = std::mem::take(&mut session.has_new_messages);
    // In a cluster, a lost connection counts as silence, after which the client finds another server.
    let lost = queues.lost.clone().filter(|_| !session.migration.has_other_servers());
    let closed = session
        .fault
        .take()
        .or_else(|| queues.closed.clone())
        .or(lost.map(Transport))
        .or_else(|| renet.disconnect_reason().map(explain_disconnect));
    match closed {
        // The game gets a frame to read them in while it is still `playing`.
        Some(reason @ (ClosedByPeer | Refused(_))) if has_new_messages => {
            session.ending = Some(reason);
            None
        }
        Some(reason) => Some(reason),
        None if session.outbox.is_overfull() => Some(TooSlow),
        None if session.waited <= settings.timeout => None,
        None if session.said_hello || session.local_client.is_some() => Some(TimedOut),
        None if session.has_token => Some(TokenNotAccepted),
        None => Some(NoServer),
    }
}
