//! Clients joining, dropping out, returning and leaving.

use ambit_core::{
    codec,
    wire::messages::{Introduction, PROTOCOL_VERSION, ServerMessage, Welcome},
};
use bevy::prelude::*;

use super::{Connection, Seat, Viewing, seat::Seats};
use crate::{
    AmbitSettings, Away, Client, ClientJoined, ClientLeft, ClientReturned, DisconnectReason,
    Grants, LocalClient, PlayerId, WorldClock, action, grant,
    journal::{self, Journal},
    message::{Mail, deliver_mail},
    registry::Registry,
    transport::PeerId,
    turn::step,
};

pub(super) fn admit_local(world: &mut World) -> Entity {
    let client = world.spawn((Client, LocalClient)).id();
    world.entity_mut(client).insert((Viewing::new(client, None), Mail::default()));
    world.trigger(ClientJoined { client });
    client
}

/// Admits or refuses a connection that has said hello.
pub(super) fn answer_hello(
    world: &mut World,
    connection: Entity,
    version: u32,
    introduction: &[u8],
) {
    if let Err(reason) = admit(world, connection, version, introduction) {
        end_connection(world, connection, DisconnectReason::Refused(reason));
    }
}

fn admit(
    world: &mut World,
    connection: Entity,
    version: u32,
    introduction: &[u8],
) -> Result<(), String> {
    let open = world.get::<Connection>(connection).filter(|connection| !connection.is_closing());
    let Some(&Connection { id, player, .. }) = open else { return Ok(()) };
    if version != PROTOCOL_VERSION {
        return Err(format!(
            "it speaks protocol {PROTOCOL_VERSION} and the client {version}; \
             use the same release of bevy_ambit on both"
        ));
    }
    let Introduction { manifest, resume } = codec::decode(introduction)
        .map_err(|error| format!("the client's hello cannot be read: {error}"))?;
    world.resource::<Registry>().manifest().difference(&manifest).map_or(Ok(()), Err)?;

    let returning = find_seat(world, player, resume.map(|(key, _)| key));
    let &AmbitSettings { max_clients, reconnect_grace, .. } = world.resource();
    if returning.is_none() && world.resource::<Seats>().by_key.len() >= max_clients {
        return Err(format!(
            "it is full, with {max_clients} clients; try later, or raise its `max_clients`"
        ));
    }
    let client = returning.unwrap_or_else(|| world.spawn(Client).id());
    if let Some(old) = world.get_mut::<Seat>(client).and_then(|mut seat| seat.connection.take()) {
        hang_up(world, old, Some("this player has joined again from elsewhere".into()));
        action::release_client(world, client);
    }

    let journal = world.get_resource_mut::<Journal>();
    let saved = journal
        .zip(player)
        .and_then(|(mut journal, player)| Some((player, journal.take_session(player)?)));
    let restored = saved
        .zip(resume)
        .and_then(|((player, saved), (_, first))| Seat::restore(connection, player, &saved, first));
    restored.into_iter().for_each(|seat| _ = world.entity_mut(client).insert(seat));

    // A new process of the same player gets the entities, and starts its own count of actions.
    let same_process =
        world.get::<Seat>(client).zip(resume).filter(|(seat, (key, _))| seat.key == *key);
    let missed = same_process.and_then(|(seat, (_, first))| seat.outcomes_from(first));
    let Ok(mut entity) = world.get_entity_mut(client) else {
        return Err("this player has just left; try again".into());
    };
    if missed.is_none() {
        let mut seats = entity.resource_mut::<Seats>();
        seats.last_serial = seats.last_serial % 0xff_ffff + 1;
        let serial = seats.last_serial;
        entity.insert(Seat::new(connection, player, serial));
    }
    let mut seat = entity.get_mut::<Seat>().expect("it had one, or has just been given one");
    seat.connection = Some(connection);
    let welcome = Welcome {
        key: seat.key,
        seat: seat.serial,
        grace_ms: reconnect_grace.as_millis().try_into().unwrap_or(u32::MAX),
        missed,
    };
    entity
        .insert((Viewing::new(client, Some(connection)), Mail::default(), PeerId(id)))
        .remove::<Away>();
    player.into_iter().for_each(|player| _ = entity.insert(player));

    if let Some(mut connection) = world.get_mut::<Connection>(connection) {
        connection.client = Some(client);
        connection.outbox.reliable(&ServerMessage::Welcome(welcome).encode());
    }
    // The welcome may give the outcome of an action that is not stored yet.
    journal::keep_back(world, client);
    if returning.is_some() {
        world.trigger(ClientReturned { client });
    } else {
        world.trigger(ClientJoined { client });
    }
    Ok(())
}

/// A token's player id finds a seat. Without tokens, only the last welcome's key does.
fn find_seat(world: &World, player: Option<PlayerId>, key: Option<[u8; 16]>) -> Option<Entity> {
    let seats = world.resource::<Seats>();
    match player {
        Some(player) => seats.by_player.get(&player).copied(),
        None => {
            seats.by_key.get(&key?).copied().filter(|client| {
                world.get::<Seat>(*client).is_some_and(|seat| seat.player.is_none())
            })
        }
    }
}

/// Closes a connection, after telling the peer why if there is a `refusal`.
fn hang_up(world: &mut World, connection: Entity, refusal: Option<String>) {
    let now = world.resource::<WorldClock>().now();
    match (world.get_mut::<Connection>(connection), refusal) {
        (Some(mut connection), Some(reason)) => connection.refuse(reason, now),
        (Some(_), None) => _ = world.despawn(connection),
        (None, _) => {}
    }
}

/// Ends a connection. Its client is away if the link failed, and otherwise leaves.
pub(super) fn end_connection(world: &mut World, connection: Entity, reason: DisconnectReason) {
    use DisconnectReason::*;

    let client = world.get::<Connection>(connection).and_then(|connection| connection.client);
    let refusal = match &reason {
        Refused(why) => Some(why.clone()),
        Malformed(what) => Some(format!("this client broke the protocol: {what}")),
        _ => None,
    };
    hang_up(world, connection, refusal);
    let Some(client) = client else { return };
    let Some(mut seat) = world.get_mut::<Seat>(client) else { return };
    seat.connection = None;
    action::release_client(world, client);

    let grace = world.resource::<AmbitSettings>().reconnect_grace;
    if grace.is_zero() || !matches!(reason, TimedOut | TooSlow | Transport(_)) {
        return dismiss(world, client, reason);
    }
    let granted: Vec<_> =
        world.get::<Grants>(client).into_iter().flat_map(|grants| grants.iter()).collect();
    granted.into_iter().for_each(|entity| _ = world.get_entity_mut(entity).map(grant::release));
    let until = world.resource::<WorldClock>().now().saturating_add(grace);
    if let Ok(mut client) = world.get_entity_mut(client) {
        client.remove::<(Viewing, Mail, PeerId)>().insert(Away { until, reason });
    }
}

/// Makes a client leave, and tells it why.
pub(crate) fn kick(world: &mut World, client: Entity, reason: String) {
    let reason = DisconnectReason::Refused(reason);
    world.run_system_cached(deliver_mail).expect("its data always exists");
    match world.get::<Seat>(client).map(|seat| seat.connection) {
        Some(Some(connection)) => end_connection(world, connection, reason),
        Some(None) => dismiss(world, client, reason),
        None => {}
    }
}

pub(super) fn end_grace(
    away: Query<(Entity, &Away)>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    for (client, _) in away.iter().filter(|(_, away)| clock.now() >= away.until) {
        commands.queue(step(move |world| {
            if let Some(reason) = world.get::<Away>(client).map(|away| away.reason.clone()) {
                dismiss(world, client, reason);
            }
        }));
    }
}

/// Despawns a client, after telling the game, or a bare connection.
pub(super) fn dismiss(world: &mut World, peer: Entity, reason: DisconnectReason) {
    if world.get::<Client>(peer).is_some() {
        action::release_client(world, peer);
        world.get_mut::<Seat>(peer).into_iter().for_each(|mut seat| seat.dismissed = true);
        world.trigger(ClientLeft { client: peer, reason });
        world.flush();
    }
    _ = world.get_entity_mut(peer).map(EntityWorldMut::despawn);
}
