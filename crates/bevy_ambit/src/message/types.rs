//! What a game's messages are, whom they can be for, and their types with the Rust type erased.

use std::any::{TypeId, type_name};

use ambit_core::codec::CodecError;
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    replication::visibility::Layer,
    shared::{
        references::unpack_entities,
        registry::{Declared, Types, registered},
    },
};

/// While the game is paused Bevy keeps every message, so past this many the older ones are dropped.
const MAX_UNREAD_WHILE_PAUSED: usize = 4_096;

/// A one-off notice between a server and its clients, such as a line of chat or an explosion. For
/// what a late joiner must know use a component, and for what changes the world an
/// [`Action`](crate::Action).
///
/// Register it with [`add_server_message`](crate::AmbitAppExt::add_server_message) or
/// [`add_client_message`](crate::AmbitAppExt::add_client_message), and send it with [`Post`](crate::Post).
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

pub(crate) fn decode_message<M: NetMessage>(
    body: &[u8],
    entities: &[Entity],
) -> Result<M, CodecError> {
    unpack_entities(body, |message: &mut M, mapper| message.map_entities(mapper), entities)
}

/// A message type with its Rust type erased.
pub(crate) struct MessageType {
    pub name: &'static str,
    pub type_id: TypeId,
    /// Decodes a body, with these entities, for the game to read. The entity is the sending client.
    pub deliver: fn(&mut Commands, Entity, &[u8], &[Entity]) -> Result<(), CodecError>,
}

/// In the order of the manifest.
#[derive(Resource, Default)]
pub(crate) struct MessageTypes {
    pub from_server: Vec<MessageType>,
    pub from_client: Vec<MessageType>,
}

pub(crate) fn register_server_message<M: NetMessage>(app: &mut App) {
    let deliver = |commands: &mut Commands, _, body: &[u8], entities: &[Entity]| {
        let message = decode_message::<M>(body, entities)?;
        commands.queue(|world: &mut World| write_message(world, FromServer { message }));
        Ok(())
    };
    let known = MessageType { name: type_name::<M>(), type_id: TypeId::of::<M>(), deliver };
    if add_once(&mut registered::<MessageTypes>(app).from_server, known) {
        Types::of(app).server_messages.push(Declared::of::<M>(default()));
    }
    app.add_message::<FromServer<M>>();
}

pub(crate) fn register_client_message<M: NetMessage>(app: &mut App) {
    let deliver = |commands: &mut Commands, client, body: &[u8], entities: &[Entity]| {
        let message = decode_message::<M>(body, entities)?;
        commands
            .queue(move |world: &mut World| write_message(world, FromClient { client, message }));
        Ok(())
    };
    let known = MessageType { name: type_name::<M>(), type_id: TypeId::of::<M>(), deliver };
    if add_once(&mut registered::<MessageTypes>(app).from_client, known) {
        Types::of(app).client_messages.push(Declared::of::<M>(default()));
    }
    app.add_message::<FromClient<M>>();
}

/// Returns whether it was new.
fn add_once(list: &mut Vec<MessageType>, new: MessageType) -> bool {
    let is_new = list.iter().all(|known| known.type_id != new.type_id);
    if is_new {
        list.push(new);
    }
    is_new
}

fn write_message<M: Message>(world: &mut World, message: M) {
    let is_paused = world.resource::<Time<Virtual>>().effective_speed() == 0.0;
    let mut messages = world.resource_mut::<Messages<M>>();
    if is_paused && messages.iter_current_update_messages().len() >= MAX_UNREAD_WHILE_PAUSED {
        messages.update();
    }
    messages.write(message);
}
