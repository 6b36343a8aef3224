//! A game's own messages, both ways.

mod mail;
mod send;

use std::any::{TypeId, type_name};

use ambit_core::codec::{CodecError, Schema};
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

pub use self::send::Post;
pub(crate) use self::{
    mail::{Mail, deliver_mail},
    send::address,
};
use crate::{AmbitError, Layer, references, registry::schema_of};

/// While the game is paused Bevy keeps every message, so past this many the older ones are dropped.
const MAX_UNREAD_WHILE_PAUSED: usize = 4_096;

/// A one-off notice between a server and its clients, such as a line of chat or an explosion. For
/// what a late joiner must know use a component, and for what changes the world an
/// [`Action`](crate::Action).
///
/// Register it with [`add_server_message`](crate::AmbitAppExt::add_server_message) or
/// [`add_client_message`](crate::AmbitAppExt::add_client_message), and send it with [`Post`].
pub trait NetMessage: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Reliable messages arrive once each and in the order sent, for as long as the connection
    /// lasts. Others may be lost or reordered, and must fit a datagram.
    const RELIABLE: bool = true;

    /// Passes each `Entity` that the message holds through `mapper`.
    ///
    /// A message from the server waits for the entities that it names to reach the client. One that
    /// the receiver cannot see arrives as `Entity::PLACEHOLDER`. One that is despawned just after the
    /// message, or in the same frame, is still named.
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        let _ = mapper;
    }
}

/// A message from the server. Read it with a `MessageReader`, in `Update` or `FixedUpdate`.
#[derive(Message, Debug, Deref)]
#[non_exhaustive]
pub struct FromServer<M: NetMessage> {
    /// What was sent.
    pub message: M,
}

/// A message from a client. Read it with a `MessageReader`, in `Update` or `FixedUpdate`.
#[derive(Message, Debug, Deref)]
#[non_exhaustive]
pub struct FromClient<M: NetMessage> {
    /// The [`Client`](crate::Client) that sent it.
    pub client: Entity,
    /// What was sent. Any client can send any value.
    #[deref]
    pub message: M,
}

/// Who gets a message from the server. A host's own player counts like any other.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum To {
    /// One client.
    Client(Entity),
    /// Every client.
    All,
    /// Every client but one.
    AllExcept(Entity),
    /// The clients that see this master, or will in the next round if it has just been spawned.
    /// It may have been despawned in this frame.
    Seeing(Entity),
    /// The clients with a pivot in this layer whose zones hold this point.
    Near(Vec3, Layer),
}

/// A message type with its Rust type erased.
#[derive(Clone)]
pub(crate) struct MessageType {
    pub name: &'static str,
    pub type_id: TypeId,
    pub schema: &'static Schema,
    /// Decodes a body, with these entities, for the game to read. The entity is the sending client.
    pub receive: fn(&mut World, Entity, &[u8], &[Entity]) -> Result<(), CodecError>,
}

impl PartialEq for MessageType {
    fn eq(&self, other: &Self) -> bool {
        self.type_id == other.type_id
    }
}

fn unpack<M: NetMessage>(body: &[u8], entities: &[Entity]) -> Result<M, CodecError> {
    references::unpack(body, |message: &mut M, mapper| message.map_entities(mapper), entities)
}

fn write<M: Message>(world: &mut World, message: M) {
    let paused = world.resource::<Time<Virtual>>().effective_speed() == 0.0;
    let mut messages = world.resource_mut::<Messages<M>>();
    if paused && messages.iter_current_update_messages().len() >= MAX_UNREAD_WHILE_PAUSED {
        messages.update();
    }
    messages.write(message);
}

impl MessageType {
    pub fn from_server<M: NetMessage>() -> Self {
        let receive = |world: &mut World, _, body: &[u8], entities: &[Entity]| {
            unpack::<M>(body, entities).map(|message| write(world, FromServer { message }))
        };
        Self {
            name: type_name::<M>(),
            type_id: TypeId::of::<M>(),
            schema: schema_of::<M>(),
            receive,
        }
    }

    pub fn from_client<M: NetMessage>() -> Self {
        let receive = |world: &mut World, client, body: &[u8], entities: &[Entity]| {
            unpack::<M>(body, entities).map(|message| write(world, FromClient { client, message }))
        };
        Self {
            name: type_name::<M>(),
            type_id: TypeId::of::<M>(),
            schema: schema_of::<M>(),
            receive,
        }
    }
}

/// Gives the game a message that has come over the wire, or from its own player or server.
/// One that cannot be decoded is reported and dropped.
pub(crate) fn receive(
    world: &mut World,
    types: &[MessageType],
    sender: Entity,
    letter: &ambit_core::wire::messages::GameMessage,
) -> Result<(), String> {
    let known = types.get(usize::from(letter.kind)).ok_or("a message is of an unknown type")?;
    let ids = world.resource::<crate::NetIds>();
    let entities: Vec<_> = letter.entities.iter().map(|id| ids.named_by(*id)).collect();
    if (known.receive)(world, sender, &letter.body, &entities).is_err() {
        AmbitError::unreadable(known.name).report(world);
    }
    Ok(())
}
