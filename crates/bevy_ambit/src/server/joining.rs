//! Remote clients joining and returning.

use ambit_core::{
    codec,
    wire::messages::{
        Introduction, JoinReason, PROTOCOL_VERSION, ServerMessage, SessionKey, Welcome,
    },
};
use bevy::prelude::*;

use super::{
    Arriving, Connection, Seat, Viewing,
    clients::{end_connection, finish_logout, hang_up},
    seat::Seats,
};
use crate::{
    AmbitSettings, Away, Client, ClientJoined, ClientReturned, DisconnectReason, PlayerId, action,
    border::{Border, Guest},
    journal::{self, Journal},
    message::Mail,
    registry::Registry,
    transport::PeerId,
};

/// A client's request to join, once it is known to be of the same game.
#[derive(Clone, Copy)]
pub(crate) struct Hello {
    pub connection: Entity,
    pub player: Option<PlayerId>,
    /// Whether `player` is only made from `key`.
    pub is_guest: bool,
    pub approach: JoinReason,
    resume: Option<(SessionKey, u64)>,
    /// For its seat, if that is new.
    key: SessionKey,
}

impl Hello {
    /// Whether it takes up a seat that is here, and so needs no new serial.
    pub fn resumes(&self, world: &World) -> bool {
        let seat = find_seat(world, self.player, None).and_then(|client| world.get::<Seat>(client));
        seat.zip(self.resume).is_some_and(|(seat, (key, first))| {
            seat.key == key && seat.outcomes_from(first).is_some()
        })
    }
}

/// Admits or refuses a connection that has said hello. In a cluster, it may belong elsewhere.
pub(super) fn answer_hello(
    world: &mut World,
    connection: Entity,
    version: u32,
    introduction: &[u8],
) {
    let Some(&Connection { player, .. }) = world.get(connection) else { return };
    let (resume, approach) = match read(world, version, introduction) {
        Ok(Introduction { resume, reason: approach, .. }) => (resume, approach),
        Err(reason) => return end_connection(world, connection, DisconnectReason::Refused(reason)),
    };
    if let Some(former) = find_seat(world, player, None) {
        finish_logout(world, former);
    }
    let network = world.get_resource::<crate::transport::VirtualNetwork>();
    let key = network.map_or_else(renetcode2::generate_random_bytes, |it| it.random_bytes());
    let mut hello = Hello { connection, player, is_guest: false, approach, resume, key };
    let Some(mut border) = world.get_resource_mut::<Border>() else { return admit(world, hello) };
    if player.is_none() {
        hello.key = resume.map_or(key, |(key, _)| key);
        let name = u64::from_le_bytes(hello.key.as_chunks().0[0]);
        (hello.player, hello.is_guest) = (Some(PlayerId(name)), true);
    }
    border.hellos.push(hello);
}

fn read(world: &World, version: u32, introduction: &[u8]) -> Result<Introduction, String> {
    if version != PROTOCOL_VERSION {
        return Err(format!(
            "it speaks protocol {PROTOCOL_VERSION} and the client {version}; \
             use the same release of bevy_ambit on both"
        ));
    }
    let introduction: Introduction = codec::decode(introduction)
        .map_err(|error| format!("the client's hello cannot be read: {error}"))?;
    world
        .resource::<Registry>()
        .manifest()
        .difference(&introduction.manifest)
        .map_or(Ok(introduction), Err)
}

pub(crate) fn admit(world: &mut World, hello: Hello) {
    if let Err(reason) = seat(world, hello) {
        end_connection(world, hello.connection, DisconnectReason::Refused(reason));
    }
}

fn seat(world: &mut World, hello: Hello) -> Result<(), String> {
    let Hello { connection, player, is_guest, resume, key, .. } = hello;
    let open = world.get::<Connection>(connection).filter(|connection| !connection.is_closing());
    let Some(open) = open else { return Ok(()) };
    let (id, congestion) = (open.id, open.gate.congestion.clone());
    let returning = find_seat(world, player, resume.map(|(key, _)| key));
    let journal = world.get_resource_mut::<Journal>();
    let saved = journal
        .zip(player)
        .and_then(|(mut journal, player)| Some((player, journal.take_session(player)?)));
    let restored = saved
        .zip(resume)
        .and_then(|((player, saved), (_, first))| Seat::restore(player, &saved, first));
    let is_inherited = restored.is_some() && world.contains_resource::<Border>();
    let &AmbitSettings { max_clients, reconnect_grace, .. } = world.resource();
    // A server that has inherited a player must take it, since no other can.
    if returning.is_none() && !is_inherited && world.resource::<Seats>().by_key.len() >= max_clients
    {
        return Err(format!(
            "it is full, with {max_clients} clients; try later, or raise its `max_clients`"
        ));
    }
    let client = returning.unwrap_or_else(|| world.spawn(Client).id());
    if let Some(old) = world.get_mut::<Seat>(client).and_then(|mut seat| seat.connection.take()) {
        hang_up(world, old, Some("this player has joined again from elsewhere".into()));
        action::release_client(world, client);
        _ = world.get_entity_mut(client).map(|mut client| _ = client.remove::<Mail>());
    }

    if let Some(mut seat) = restored.filter(|_| returning.is_none() || !is_inherited) {
        if is_inherited {
            // Other servers may have replicas of what its lost actions had spawned, under the old ids.
            seat.serial = world.resource_mut::<Seats>().next_serial();
            world.entity_mut(client).insert(Arriving);
        }
        world.entity_mut(client).insert(seat);
    }

    // A new process of the same player gets the entities, and starts its own count of actions.
    let same_process =
        world.get::<Seat>(client).zip(resume).filter(|(seat, (key, _))| seat.key == *key);
    let missed = same_process.and_then(|(seat, (_, first))| seat.outcomes_from(first));
    let Ok(mut entity) = world.get_entity_mut(client) else {
        return Err("this player has just left; try again".into());
    };
    let is_resumed = missed.is_some();
    if !is_resumed {
        let serial = entity.resource_mut::<Seats>().next_serial();
        entity.insert(Seat::new(key, player, serial));
    }
    let mut seat = entity.get_mut::<Seat>().expect("it had one, or has just been given one");
    seat.connection = Some(connection);
    let tells_outcomes = missed.as_ref().is_some_and(|missed| !missed.is_empty());
    let welcome_needs_cut = if tells_outcomes { seat.outcomes_need_cut } else { 0 };
    let welcome = Welcome {
        key: seat.key,
        session: seat.serial,
        grace_ms: reconnect_grace.as_millis().try_into().unwrap_or(u32::MAX),
        missed,
    };
    entity
        .insert((Viewing::new(client, Some(connection), congestion), PeerId(id)))
        .insert_if_new(Mail::default())
        .remove::<Away>();
    player.into_iter().for_each(|player| Guest::identify(&mut entity, player, is_guest));

    if let Some(mut connection) = world.get_mut::<Connection>(connection) {
        connection.client = Some(client);
        connection.welcome_needs_cut = welcome_needs_cut;
        connection.outbox.reliable(&ServerMessage::Welcome(welcome).encode());
    }
    // It may see what an action that is not stored yet has led to.
    journal::keep_back(world, client);
    if returning.is_some() {
        world.trigger(ClientReturned { client });
    } else {
        world.trigger(ClientJoined { client, is_resumed });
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
