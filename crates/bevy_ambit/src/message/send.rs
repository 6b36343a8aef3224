//! Sending a message.

use std::{any::TypeId, sync::Arc};

use ambit_core::viewer::Presence;
use ambit_core::wire::{
    MAX_ENTITY_BYTES, MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES,
    messages::{ClientMessage, GameMessage},
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    Mail, MessageType, NetMessage, To,
    mail::{Named, Sealed},
};
use crate::{
    AmbitError, ConsistencyZones, LocalClient, NetId, Pivots, Role,
    border::{Audience, Border, forward_letter},
    client::ClientSession,
    components::Filed,
    despawns::Despawns,
    error::SERDE_LIMITS,
    motion::{layer_of, world_position},
    references,
    registry::{Registry, short_name},
    server::{Arriving, MasterTable, Relevance, Viewing, relevant_clients},
    turn::step,
};

/// What an id takes on the wire at most, and the rest of a message's framing.
const ID_BYTES: usize = 9;
const FRAMING_BYTES: usize = 16;

/// Sends [`NetMessage`]s. They leave in the same frame, unless they wait for an entity.
#[derive(SystemParam)]
pub struct Post<'w, 's> {
    commands: Commands<'w, 's>,
}

impl Post<'_, '_> {
    /// From the server, a host or an offline game. A client that is [`Away`](crate::Away) misses it.
    pub fn to_clients<M: NetMessage>(&mut self, to: To, message: M) {
        self.queue::<M>(move |world| to_clients(world, to, message));
    }

    /// From a client, or from a host's or an offline game's own player.
    pub fn to_server<M: NetMessage>(&mut self, message: M) {
        self.queue::<M>(move |world| to_server(world, message));
    }

    fn queue<M>(
        &mut self,
        send: impl FnOnce(&mut World) -> Result<(), String> + Send + Sync + 'static,
    ) {
        self.commands.queue(step(|world| {
            if let Err(cause) = send(world) {
                AmbitError::Message { name: std::any::type_name::<M>(), cause }.report(world);
            }
        }));
    }
}

/// Returns the message's kind, body and entities.
fn seal<M: NetMessage>(
    mut message: M,
    types: &[MessageType],
    call: &str,
    reliable_limit: usize,
) -> Result<(u16, Vec<u8>, Vec<Entity>), String> {
    let kind = types.iter().position(|known| known.type_id == TypeId::of::<M>());
    let kind = kind.ok_or_else(|| {
        format!("it is not registered; call `{call}::<{}>()` on both sides", short_name::<M>())
    })?;
    let packed = references::pack(&mut message, |message, mapper| message.map_entities(mapper));
    // Read back here, so that the receiver never blames its peer for a type that cannot be decoded.
    let (body, entities) = packed
        .and_then(|packed| super::unpack::<M>(&packed.0, &[]).map(|_| packed))
        .map_err(|cause| format!("{cause}; {SERDE_LIMITS}"))?;
    let limit = if M::RELIABLE { reliable_limit } else { MAX_MESSAGE_BYTES - FRAMING_BYTES };
    if body.len() + entities.len() * ID_BYTES > limit {
        let cure = if M::RELIABLE { "split it up" } else { "make it reliable, or split it up" };
        return Err(format!("it is over the limit of {limit} bytes; {cure}"));
    }
    Ok((kind as u16, body, entities))
}

fn to_server<M: NetMessage>(world: &mut World, message: M) -> Result<(), String> {
    let registry = world.resource::<Registry>().clone();
    let (kind, body, entities) =
        seal(message, &registry.client_messages, "add_client_message", MAX_REQUEST_BYTES)?;
    let letter = GameMessage {
        kind,
        entities: entities.iter().map(|e| references::id_of(world, *e)).collect(),
        body,
    };
    let player = world.query_filtered::<Entity, With<LocalClient>>().iter(world).next();
    let player =
        player.ok_or("this app has no player in a session; send it only while `playing`")?;
    match world.get_resource_mut::<ClientSession>() {
        Some(mut session) if M::RELIABLE => {
            session.outbox.reliable(&ClientMessage::GameMessage(letter).encode())
        }
        Some(mut session) => {
            session.outbox.unreliable(&ClientMessage::GameMessage(letter).encode())
        }
        None => super::receive(world, &registry.client_messages, player, &letter)?,
    }
    Ok(())
}

fn to_clients<M: NetMessage>(world: &mut World, to: To, message: M) -> Result<(), String> {
    if !world.resource::<Role>().is_serving() {
        return Err("this app has no clients; send it only while `serving`".into());
    }
    let types = &world.resource::<Registry>().server_messages;
    let sealed = seal(message, types, "add_server_message", MAX_ENTITY_BYTES)?;
    if let To::Seeing(entity) = to
        && world.get::<Filed>(entity).is_none()
        && name(world, entity)
            .is_none_or(|named| world.resource::<MasterTable>().despawned(named.id).is_none())
    {
        return Err(
            "`To::Seeing` names an entity that is not `Replicated`, or was despawned too long ago; \
             send it no later than the frame of the despawn"
                .into(),
        );
    }
    let id = |entity: &Entity| {
        name(world, *entity).map_or_else(|| references::id_of(world, *entity), |named| named.id)
    };
    let audience = match to {
        _ if !world.contains_resource::<Border>() => None,
        To::Client(_) => None,
        To::All | To::AllExcept(_) => Some(Audience::All),
        To::Seeing(entity) => Some(Audience::Seeing(id(&entity))),
        To::Near(point, layer) => Some(Audience::Near(point.into(), layer.0)),
    };
    let letter = || GameMessage {
        kind: sealed.0,
        entities: sealed.2.iter().map(id).collect(),
        body: sealed.1.clone(),
    };
    let abroad = audience.map(|audience| (audience, letter()));
    address(world, to, sealed, M::RELIABLE, |_, _| true);
    abroad
        .into_iter()
        .for_each(|(audience, letter)| forward_letter(world, audience, letter, M::RELIABLE));
    Ok(())
}

/// Puts a message in the mail of those of this server's clients that it is for, and that `wants` it.
pub(crate) fn address(
    world: &mut World,
    to: To,
    (kind, body, entities): (u16, Vec<u8>, Vec<Entity>),
    reliable: bool,
    wants: impl Fn(&World, Entity) -> bool,
) {
    let subject = match to {
        To::Seeing(entity) => {
            let Some(subject) = name(world, entity) else { return };
            Some(subject)
        }
        _ => None,
    };
    let masters = world.resource::<MasterTable>();
    let despawned = subject.and_then(|subject| masters.despawned(subject.id));
    let is_despawned = despawned.is_some();
    let is_subject_new = match despawned {
        Some(despawned) => despawned.was_new,
        None => subject.is_some_and(|subject| masters.is_new(subject.row)),
    };
    let sealed = Arc::new(Sealed {
        kind,
        body,
        entities: entities.into_iter().map(|entity| name(world, entity)).collect(),
        subject,
        is_sight_unknown: is_subject_new,
        round: masters.rounds(),
        reliable,
    });

    let recipients = match (to, subject) {
        (To::Client(client), _) => vec![client],
        (_, Some(Named { row, id, .. })) if !is_subject_new => {
            let mut clients = if is_despawned {
                world.run_system_cached_with(witnesses, id).expect("its data always exists")
            } else {
                relevant_clients(world, vec![row])
            };
            let sees = |viewer: &Viewing| viewer.lock().presence(row, id) != Presence::Absent;
            clients.retain(|client| world.get(*client).is_some_and(sees));
            clients
        }
        _ => {
            let mut clients = world.query_filtered::<(Entity, Option<&Pivots>), With<Mail>>();
            let chosen = clients.iter(world).filter(|(client, pivots)| match to {
                To::AllExcept(spared) => *client != spared,
                To::Near(point, layer) => pivots
                    .iter()
                    .flat_map(|pivots| pivots.iter())
                    .any(|pivot| sees(world, pivot, point, layer.0)),
                _ => true,
            });
            chosen.map(|(client, ..)| client).collect()
        }
    };
    let post = |world: &mut World, mut clients: Vec<Entity>, message: Arc<Sealed>| {
        clients.retain(|client| wants(world, *client));
        for client in clients {
            if let Some(mut mail) = world.get_mut::<Mail>(client) {
                mail.push(message.clone());
            }
        }
    };
    if reliable && subject.is_some() && !is_subject_new && world.contains_resource::<Border>() {
        let list = |clients: Query<Entity, With<Arriving>>| Vec::from_iter(&clients);
        let mut arriving = world.run_system_cached(list).expect("it needs no resource");
        arriving.retain(|client| !recipients.contains(client));
        if !arriving.is_empty() {
            post(world, arriving, Arc::new(Sealed { is_sight_unknown: true, ..(*sealed).clone() }));
        }
    }
    post(world, recipients, sealed);
}

/// Names a master or a server's replica, even if it has just been despawned.
fn name(world: &World, entity: Entity) -> Option<Named> {
    let (row, id) = match world.get::<Filed>(entity) {
        Some(filed) => (filed.row, *world.get::<NetId>(entity)?),
        None => world.resource::<Despawns>().name_of(entity)?,
    };
    Some(Named { entity, row, id: id.0 })
}

/// Every client that may have seen this master despawned, in a repeatable order.
fn witnesses(
    In(id): In<ambit_core::NetId>,
    masters: Res<MasterTable>,
    relevance: Res<Relevance>,
    viewers: Query<&Viewing>,
) -> Vec<Entity> {
    let mut found = Vec::new();
    if let Some(despawned) = masters.despawned(id) {
        relevance.regions(&viewers).find_for_despawn(&despawned.visibility, &mut found);
    }
    found.sort_unstable();
    found.dedup();
    found.into_iter().map(|viewer| Entity::from_bits(viewer.0)).collect()
}

fn sees(world: &World, pivot: Entity, point: Vec3, layer: u32) -> bool {
    let zones = world.get::<ConsistencyZones>(pivot).zip(world_position(world, pivot));
    layer_of(world, pivot) == layer
        && zones.is_some_and(|(zones, centre)| zones.zone_at(point - centre).is_some())
}
