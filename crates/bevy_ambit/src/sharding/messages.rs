//! A server's messages to the clients of other servers.
//!
//! A client that moves takes along how far it has heard each server's messages. Its new server makes
//! up those that it missed on the way, and spares it those that it has had.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use ambit_core::{NetId, wire::messages::GameMessage};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::shard::{Content, Recipient, ServerId, Shard};
use crate::{
    message::{
        address::{Addressed, EncodedMessage, address_message, name_entity},
        send::MessagePosted,
        types::To,
    },
    replication::{server::despawns::Despawns, visibility::Layer},
    shared::{
        clock::WorldClock,
        ids::{self, NetIds, id_of},
        registry::Registry,
        systems::call_later,
    },
};

/// Longer than a move takes.
pub(crate) const KEPT_FOR: Duration = Duration::from_secs(3);
/// Longer than any other server can keep the messages of one that has gone.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const MAX_KEPT_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum ForwardTo {
    All,
    Seeing(NetId),
    Near([f32; 3], u32),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Forwarded {
    /// Counts its server's messages, from 1.
    number: u64,
    audience: ForwardTo,
    message: GameMessage,
    reliable: bool,
}

/// On a client that has come from another server: the last message of each server's that it had there.
#[derive(Component, Clone, Default, Serialize, Deserialize)]
pub(crate) struct LastMessages(BTreeMap<ServerId, u64>);

#[derive(Default)]
pub(crate) struct RecentMessages {
    last_messages: LastMessages,
    kept: VecDeque<(Duration, ServerId, Forwarded)>,
    kept_bytes: usize,
    /// The servers that have left the cluster, each with when.
    gone: VecDeque<(Duration, ServerId)>,
}

impl Forwarded {
    pub(crate) fn names_entities(&self) -> bool {
        !self.message.entities.is_empty() || matches!(self.audience, ForwardTo::Seeing(_))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.message.body.len() + size_of_val(&self.message.entities[..])
    }
}

impl RecentMessages {
    /// Keeps the number of a departed server's last message for a while. Without it, a client that moves
    /// would get that server's last messages again.
    pub fn note_gone(&mut self, server: ServerId, now: Duration) {
        self.gone.push_back((now, server));
        while let Some((_, old)) = self.gone.pop_front_if(|(at, _)| *at + REMEMBERED_FOR < now) {
            self.last_messages.0.remove(&old);
        }
    }

    fn keep(&mut self, from: ServerId, message: &Forwarded, now: Duration) {
        self.last_messages.0.insert(from, message.number);
        if message.reliable {
            self.kept_bytes += message.size();
            self.kept.push_back((now, from, message.clone()));
        }
        while let Some((.., old)) = self
            .kept
            .pop_front_if(|(at, ..)| *at + KEPT_FOR < now || self.kept_bytes > MAX_KEPT_BYTES)
        {
            self.kept_bytes -= old.size();
        }
    }
}

impl LastMessages {
    pub fn of(world: &World, client: Entity) -> Self {
        let mut last_messages = world.resource::<Shard>().game_messages.last_messages.clone();
        for (server, number) in world.get::<Self>(client).into_iter().flat_map(|known| &known.0) {
            let known = last_messages.0.entry(*server).or_default();
            *known = (*known).max(*number);
        }
        last_messages
    }

    fn covers(&self, from: ServerId, message: &Forwarded) -> bool {
        self.0.get(&from).is_some_and(|last| message.number <= *last)
    }

    /// Gives a client that has just arrived what it has missed.
    pub fn catch_up(
        In((last_messages, client)): In<(Self, Entity)>,
        world: &World,
        mut commands: Commands,
    ) {
        let now = world.resource::<WorldClock>().now();
        for (at, from, message) in &world.resource::<Shard>().game_messages.kept {
            // The client's last server may not have been sent an older one at all.
            if *at + KEPT_FOR >= now && !last_messages.covers(*from, message) {
                post(
                    world,
                    message,
                    Box::new(move |_, recipient| recipient == client),
                    &mut commands,
                );
            }
        }
        if let Ok(mut client) = commands.get_entity(client) {
            client.try_insert(last_messages);
        }
    }
}

/// Sends on a message that this server's own clients are given.
pub(crate) fn forward_message(
    InMut(MessagePosted { to, message }): InMut<MessagePosted>,
    mut params: ParamSet<(&World, ResMut<Shard>)>,
) {
    let world = params.p0();
    let id = |entity: &Entity| {
        name_entity(world, *entity).map_or_else(|| id_of(world, *entity), |named| named.id)
    };
    let (audience, recipient) = match *to {
        To::Client(_) => return,
        To::All | To::AllExcept(_) => (ForwardTo::All, Recipient::All),
        To::Seeing(entity) => (ForwardTo::Seeing(id(&entity)), Recipient::Neighbours),
        To::Near(point, layer) => (ForwardTo::Near(point.into(), layer.0), Recipient::Neighbours),
    };
    let (reliable, now) = (message.reliable, world.resource::<WorldClock>().now());
    let message = GameMessage {
        kind: message.kind,
        entities: message.entities.iter().map(id).collect(),
        body: message.body.clone(),
    };
    let shard = params.p1().into_inner();
    let number = shard.game_messages.last_messages.0.get(&shard.me).map_or(1, |last| last + 1);
    let forwarded = Forwarded { number, audience, message, reliable };
    shard.game_messages.keep(shard.me, &forwarded, now);
    shard.send(recipient, Content::GameMessage(forwarded));
}

pub(crate) fn receive_forwarded(
    In((from, message)): In<(ServerId, Forwarded)>,
    mut params: ParamSet<(&World, ResMut<Shard>)>,
    mut commands: Commands,
) {
    let now = params.p0().resource::<WorldClock>().now();
    params.p1().game_messages.keep(from, &message, now);
    let number = message.number;
    let is_new = move |world: &World, client| {
        world
            .get::<LastMessages>(client)
            .and_then(|last_messages| last_messages.0.get(&from))
            .is_none_or(|last| number > *last)
    };
    post(params.p0(), &message, Box::new(is_new), &mut commands);
}

fn post(
    world: &World,
    forwarded: &Forwarded,
    wants: Box<dyn Fn(&World, Entity) -> bool + Send + Sync>,
    commands: &mut Commands,
) {
    let GameMessage { kind, entities, body } = &forwarded.message;
    // It may have been despawned a moment ago.
    let find = |&id: &NetId| {
        world
            .resource::<NetIds>()
            .find(id)
            .or_else(|| world.resource::<Despawns>().entity_of(ids::NetId(id)))
    };
    let to = match forwarded.audience {
        ForwardTo::All => To::All,
        ForwardTo::Seeing(id) => {
            let Some(subject) = find(&id) else { return };
            To::Seeing(subject)
        }
        ForwardTo::Near(point, layer) => To::Near(point.into(), Layer(layer)),
    };
    if usize::from(*kind) < world.resource::<Registry>().server_messages.len() {
        let entities = entities.iter().map(|id| find(id).unwrap_or(Entity::PLACEHOLDER)).collect();
        let message = EncodedMessage {
            kind: *kind,
            body: body.clone(),
            entities,
            reliable: forwarded.reliable,
        };
        commands.queue(call_later(address_message, Addressed { to, message, wants }));
    }
}
