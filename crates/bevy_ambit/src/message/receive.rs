//! Gives the game the messages that have come over the wire.

use ambit_core::wire::messages::GameMessage;
use bevy::prelude::*;

use super::types::{MessageType, MessageTypes};
use crate::{
    connection::{
        channels::Channel,
        client::{
            handlers::{Handled, Incoming},
            session::ClientSession,
        },
        server::handlers::{Quota, Request, Violation},
    },
    replication::client::{departures::Departures, updates::Updates},
    shared::{error::AmbitError, ids::NetIds, role::DisconnectReason},
};

/// This frame's messages from the server, which wait for its replicas.
#[derive(Resource, Default)]
pub(crate) struct UnreadMessages(Vec<Incoming<GameMessage>>);

pub(crate) fn message_quota(message: &GameMessage, _: Channel) -> Quota {
    Quota::Request {
        size: message.body.len() + size_of_val(&message.entities[..]),
        can_reject: false,
    }
}

pub(crate) fn receive_from_client(
    In(request): In<Request<GameMessage>>,
    types: Res<MessageTypes>,
    ids: Res<NetIds>,
    mut commands: Commands,
) -> Result<(), Violation> {
    give_to_game(&types.from_client, request.client, &request.message, &ids, &mut commands)
}

pub(crate) fn keep_from_server(
    In(incoming): In<Incoming<GameMessage>>,
    mut unread: ResMut<UnreadMessages>,
    mut departures: ResMut<Departures>,
) -> Handled {
    departures.newly_named.extend(&incoming.message.entities);
    unread.0.push(incoming);
    Ok(())
}

pub(crate) fn read_from_server(
    mut unread: ResMut<UnreadMessages>,
    mut session: ResMut<ClientSession>,
    updates: Res<Updates>,
    types: Res<MessageTypes>,
    ids: Res<NetIds>,
    mut commands: Commands,
) {
    session.has_new_messages = !unread.0.is_empty();
    for Incoming { message, channel } in unread.0.drain(..) {
        // An unreliable message can overtake the commit that its entity waits for.
        if channel == Channel::Unreliable
            && message.entities.iter().any(|id| updates.inbox.holds_back(*id))
        {
            continue;
        }
        if let Err(Violation(cause)) =
            give_to_game(&types.from_server, Entity::PLACEHOLDER, &message, &ids, &mut commands)
        {
            return session.fail(DisconnectReason::malformed(cause));
        }
    }
}

/// A message that cannot be decoded is reported and dropped.
pub(crate) fn give_to_game(
    types: &[MessageType],
    sender: Entity,
    message: &GameMessage,
    ids: &NetIds,
    commands: &mut Commands,
) -> Result<(), Violation> {
    let known = types
        .get(usize::from(message.kind))
        .ok_or_else(|| Violation("a message is of an unknown type".into()))?;
    let entities = Vec::from_iter(message.entities.iter().map(|id| ids.named_by(*id)));
    if (known.deliver)(commands, sender, &message.body, &entities).is_err() {
        AmbitError::unreadable(known.name).report_later(commands);
    }
    Ok(())
}
