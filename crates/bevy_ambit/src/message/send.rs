//! Sending a message.

use std::any::{TypeId, type_name};

use ambit_core::wire::{
    MAX_ENTITY_BYTES, MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES,
    messages::{GameMessage, WireMessage},
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    address::{Addressed, EncodedMessage, address_message, name_entity},
    receive::give_to_game,
    types::{MessageType, MessageTypes, NetMessage, To, decode_message},
};
use crate::{
    connection::{client::session::ClientSession, events::LocalClient},
    replication::components::{MasterRow, MasterTable},
    shared::{
        error::{AmbitError, SERDE_LIMITS},
        hooks::run_hooks,
        ids::id_of,
        references::pack_entities,
        registry::short_name,
        role::Role,
        steps::as_step,
        systems::{call, call_later},
    },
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
        self.commands.queue(as_step(call_later(post_to_clients::<M>, (to, message))));
    }

    /// From a client, or from a host's or an offline game's own player.
    pub fn to_server<M: NetMessage>(&mut self, message: M) {
        self.commands.queue(as_step(call_later(post_to_server::<M>, message)));
    }
}

fn encode_message<M: NetMessage>(
    mut message: M,
    types: &[MessageType],
    call: &str,
    reliable_limit: usize,
) -> Result<EncodedMessage, String> {
    let kind = types.iter().position(|known| known.type_id == TypeId::of::<M>());
    let kind = kind.ok_or_else(|| {
        format!("it is not registered; call `{call}::<{}>()` on both sides", short_name::<M>())
    })?;
    let packed = pack_entities(&mut message, |message, mapper| message.map_entities(mapper));
    // Read back here, so that the receiver never blames its peer for a type that cannot be decoded.
    let (body, entities) = packed
        .and_then(|packed| decode_message::<M>(&packed.0, &[]).map(|_| packed))
        .map_err(|cause| format!("{cause}; {SERDE_LIMITS}"))?;
    let limit = if M::RELIABLE { reliable_limit } else { MAX_MESSAGE_BYTES - FRAMING_BYTES };
    if body.len() + entities.len() * ID_BYTES > limit {
        let cure = if M::RELIABLE { "split it up" } else { "make it reliable, or split it up" };
        return Err(format!("it is over the limit of {limit} bytes; {cure}"));
    }
    Ok(EncodedMessage { kind: kind as u16, body, entities, reliable: M::RELIABLE })
}

fn report<M>(cause: impl Into<String>, commands: &mut Commands) {
    AmbitError::Message { name: type_name::<M>(), cause: cause.into() }.report_later(commands);
}

fn post_to_server<M: NetMessage>(
    In(message): In<M>,
    mut params: ParamSet<(
        (&World, Query<Entity, With<LocalClient>>),
        Option<ResMut<ClientSession>>,
    )>,
    mut commands: Commands,
) {
    let (world, players) = params.p0();
    let types = &world.resource::<MessageTypes>().from_client;
    let EncodedMessage { kind, body, entities, .. } =
        match encode_message(message, types, "add_client_message", MAX_REQUEST_BYTES) {
            Ok(encoded) => encoded,
            Err(cause) => return report::<M>(cause, &mut commands),
        };
    let message = GameMessage {
        kind,
        entities: entities.iter().map(|entity| id_of(world, *entity)).collect(),
        body,
    };
    let Some(player) = players.iter().next() else {
        return report::<M>(
            "this app has no player in a session; send it only while `playing`",
            &mut commands,
        );
    };
    if !world.contains_resource::<ClientSession>() {
        _ = give_to_game(types, player, &message, world.resource(), &mut commands);
    } else if let Some(mut session) = params.p1() {
        if M::RELIABLE {
            session.outbox.reliable(&message.encode())
        } else {
            session.outbox.unreliable(&message.encode())
        }
    }
}

/// The game has sent a message, which this server's own clients are about to be given.
#[cfg_attr(
    not(feature = "sharding"),
    expect(dead_code, reason = "only a cluster has other clients")
)]
pub(crate) struct MessagePosted {
    pub to: To,
    pub message: EncodedMessage,
}

fn post_to_clients<M: NetMessage>(
    In((to, message)): In<(To, M)>,
    world: &World,
    mut commands: Commands,
) {
    if !world.resource::<Role>().is_serving() {
        return report::<M>("this app has no clients; send it only while `serving`", &mut commands);
    }
    let types = &world.resource::<MessageTypes>().from_server;
    let message = match encode_message(message, types, "add_server_message", MAX_ENTITY_BYTES) {
        Ok(encoded) => encoded,
        Err(cause) => return report::<M>(cause, &mut commands),
    };
    if let To::Seeing(entity) = to
        && world.get::<MasterRow>(entity).is_none()
        && name_entity(world, entity)
            .is_none_or(|named| world.resource::<MasterTable>().despawned(named.id).is_none())
    {
        let cause = "`To::Seeing` names an entity that is not `Replicated`, or was despawned too long ago; \
            send it no later than the frame of the despawn";
        return report::<M>(cause, &mut commands);
    }
    commands.queue(move |world: &mut World| {
        let MessagePosted { message, .. } = run_hooks(world, MessagePosted { to, message });
        call(world, address_message, Addressed { to, message, wants: Box::new(|_, _| true) });
    });
}
