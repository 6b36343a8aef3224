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

use super::{Border, Content, Recipient, ServerId};
use crate::{Layer, To, WorldClock, despawns, message, registry::Registry};

/// Longer than a move takes.
pub(super) const KEPT_FOR: Duration = Duration::from_secs(3);
/// Longer than any other server can keep the messages of one that has gone.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const MAX_KEPT_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Audience {
    All,
    Seeing(NetId),
    Near([f32; 3], u32),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Forwarded {
    /// Counts its server's messages, from 1.
    number: u64,
    audience: Audience,
    letter: GameMessage,
    reliable: bool,
}

/// On a client that has come from another server: the last message of each server's that it had there.
#[derive(Component, Clone, Default, Serialize, Deserialize)]
pub(super) struct Heard(BTreeMap<ServerId, u64>);

#[derive(Default)]
pub(super) struct Recent {
    heard: Heard,
    kept: VecDeque<(Duration, ServerId, Forwarded)>,
    kept_bytes: usize,
    /// The servers that have left the cluster, each with when.
    gone: VecDeque<(Duration, ServerId)>,
}

impl Forwarded {
    pub(super) fn names_entities(&self) -> bool {
        !self.letter.entities.is_empty() || matches!(self.audience, Audience::Seeing(_))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.letter.body.len() + size_of_val(&self.letter.entities[..])
    }
}

impl Recent {
    /// Keeps the number of a departed server's last message for a while. Without it, a client that moves
    /// would get that server's last messages again.
    pub fn note_gone(&mut self, server: ServerId, now: Duration) {
        self.gone.push_back((now, server));
        while let Some((_, old)) = self.gone.pop_front_if(|(at, _)| *at + REMEMBERED_FOR < now) {
            self.heard.0.remove(&old);
        }
    }

    fn keep(&mut self, from: ServerId, letter: &Forwarded, now: Duration) {
        self.heard.0.insert(from, letter.number);
        if letter.reliable {
            self.kept_bytes += letter.size();
            self.kept.push_back((now, from, letter.clone()));
        }
        while let Some((.., old)) = self
            .kept
            .pop_front_if(|(at, ..)| *at + KEPT_FOR < now || self.kept_bytes > MAX_KEPT_BYTES)
        {
            self.kept_bytes -= old.size();
        }
    }
}

impl Heard {
    pub fn of(world: &World, client: Entity) -> Self {
        let mut heard = world.resource::<Border>().letters.heard.clone();
        for (server, number) in world.get::<Self>(client).into_iter().flat_map(|it| &it.0) {
            let known = heard.0.entry(*server).or_default();
            *known = (*known).max(*number);
        }
        heard
    }

    fn covers(&self, from: ServerId, letter: &Forwarded) -> bool {
        self.0.get(&from).is_some_and(|last| letter.number <= *last)
    }

    /// Gives a client that has just arrived what it has missed.
    pub fn catch_up(self, world: &mut World, client: Entity) {
        let now = world.resource::<WorldClock>().now();
        let kept = world.resource::<Border>().letters.kept.iter();
        // The client's last server may not have been sent an older one at all.
        let is_missed = |(at, from, letter): &&(Duration, _, Forwarded)| {
            *at + KEPT_FOR >= now && !self.covers(*from, letter)
        };
        for (.., letter) in Vec::from_iter(kept.filter(is_missed).cloned()) {
            post(world, &letter, |_, recipient| recipient == client);
        }
        _ = world.get_entity_mut(client).map(|mut it| _ = it.insert(self));
    }
}

/// Sends on a message that this server's own clients have been given.
pub(crate) fn forward_letter(
    world: &mut World,
    audience: Audience,
    letter: GameMessage,
    reliable: bool,
) {
    let now = world.resource::<WorldClock>().now();
    let border = world.resource_mut::<Border>().into_inner();
    let number = border.letters.heard.0.get(&border.me).map_or(1, |last| last + 1);
    let letter = Forwarded { number, audience, letter, reliable };
    border.letters.keep(border.me, &letter, now);
    let to = if matches!(audience, Audience::All) { Recipient::All } else { Recipient::Neighbours };
    Border::send(world, to, Content::Letter(letter));
}

pub(super) fn receive(world: &mut World, from: ServerId, letter: Forwarded) {
    let now = world.resource::<WorldClock>().now();
    world.resource_mut::<Border>().letters.keep(from, &letter, now);
    let is_news = |world: &World, client| {
        world.get::<Heard>(client).is_none_or(|it| !it.covers(from, &letter))
    };
    post(world, &letter, is_news);
}

fn post(world: &mut World, forwarded: &Forwarded, wants: impl Fn(&World, Entity) -> bool) {
    let GameMessage { kind, entities, body } = &forwarded.letter;
    let find = |id: &NetId| despawns::entity_of(world, crate::NetId(*id));
    let to = match forwarded.audience {
        Audience::All => To::All,
        Audience::Seeing(id) => {
            let Some(subject) = find(&id) else { return };
            To::Seeing(subject)
        }
        Audience::Near(point, layer) => To::Near(point.into(), Layer(layer)),
    };
    let entities = entities.iter().map(|id| find(id).unwrap_or(Entity::PLACEHOLDER)).collect();
    if usize::from(*kind) < world.resource::<Registry>().server_messages.len() {
        message::address(world, to, (*kind, body.clone(), entities), forwarded.reliable, wants);
    }
}
