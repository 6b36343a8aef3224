//! Holds the server's messages to one client until the entities that they name have reached it.

use std::{collections::VecDeque, sync::Arc};

use ambit_core::{
    NetId,
    masters::Row,
    viewer::{Presence, Viewer},
    wire::messages::{Letter, ServerMessage},
};
use bevy::prelude::*;

use crate::{
    registry::Registry,
    server::{Connection, MasterTable, Seat, Viewing},
    transport::MAX_BACKLOG_BYTES,
    turn::step,
};

/// Past this, the oldest unreliable messages that wait for an entity are dropped.
const MAX_UNRELIABLE_WAITING: usize = 1_024;

pub(super) type Named = (Row, NetId);

/// A message, encoded once for all its recipients.
pub(super) struct Sealed {
    pub kind: u16,
    pub body: Vec<u8>,
    pub entities: Vec<Option<Named>>,
    /// For `To::Seeing` of an entity that no round has placed yet.
    pub only_if_seen: Option<Named>,
    /// The number of rounds before it was sent.
    pub round: u64,
    pub reliable: bool,
}

impl Sealed {
    fn size(&self) -> usize {
        size_of::<Self>() + self.body.len() + size_of_val(&self.entities[..])
    }

    fn must_wait(&self, viewer: &Viewer, masters: &MasterTable) -> bool {
        let rounds_since = masters.rounds() - self.round;
        self.entities.iter().chain([&self.only_if_seen]).flatten().any(|&(row, id)| {
            match viewer.presence(row, id) {
                // The next round may bring it into view, or the one after if it just missed this one.
                Presence::Absent => rounds_since == 0 || (rounds_since == 1 && masters.is_new(row)),
                Presence::Entering => true,
                Presence::Present => false,
            }
        })
    }

    /// `None` if it is not for this viewer after all. Entities that it cannot see are left unnamed.
    fn open(&self, viewer: &Viewer) -> Option<Letter> {
        let seen = |&(row, id): &Named| viewer.presence(row, id) == Presence::Present;
        let id = |named: &Option<Named>| named.filter(seen).map_or(NetId::NONE, |(_, id)| id);
        self.only_if_seen.as_ref().is_none_or(seen).then(|| Letter {
            kind: self.kind,
            entities: self.entities.iter().map(id).collect(),
            body: self.body.clone(),
        })
    }
}

/// On a client's entity: the messages that wait to go to it.
#[derive(Component, Default)]
pub(crate) struct Mail {
    reliable: VecDeque<Arc<Sealed>>,
    unreliable: VecDeque<Arc<Sealed>>,
    reliable_bytes: usize,
}

impl Mail {
    pub fn has_reliable(&self) -> bool {
        !self.reliable.is_empty()
    }

    pub(super) fn push(&mut self, message: Arc<Sealed>) {
        if message.reliable {
            self.reliable_bytes += message.size();
            self.reliable.push_back(message);
        } else {
            // A client that is between servers has nothing delivered, and so nothing else drops these.
            self.unreliable
                .drain(..self.unreliable.len().saturating_sub(MAX_UNRELIABLE_WAITING << 6));
            self.unreliable.push_back(message);
        }
    }
}

pub(crate) fn deliver_mail(
    mut clients: Query<(Entity, &mut Mail, &Viewing, Option<&Seat>)>,
    mut connections: Query<&mut Connection>,
    masters: Res<MasterTable>,
    mut commands: Commands,
) {
    for (client, mut mail, viewer, seat) in &mut clients {
        if mail.reliable.is_empty() && mail.unreliable.is_empty() {
            continue;
        }
        let (Mail { reliable, unreliable, reliable_bytes }, viewer) = (&mut *mail, &*viewer.lock());
        let is_ready = |message: &Arc<Sealed>| !message.must_wait(viewer, &masters);
        let mut ready: Vec<_> =
            std::iter::from_fn(|| reliable.pop_front_if(|next| is_ready(next))).collect();
        *reliable_bytes -= ready.iter().map(|message| message.size()).sum::<usize>();
        ready.extend(unreliable.iter().filter(|message| is_ready(message)).cloned());
        unreliable.retain(|message| !is_ready(message));
        unreliable.drain(..unreliable.len().saturating_sub(MAX_UNRELIABLE_WAITING));

        let letters =
            ready.iter().filter_map(|message| Some((message.reliable, message.open(viewer)?)));
        let Some(seat) = seat else {
            for (_, letter) in letters {
                commands.queue(step(move |world| {
                    let registry = world.resource::<Registry>().clone();
                    let read = super::receive(world, &registry.server_messages, client, &letter);
                    read.expect("it was read back when it was sent");
                }));
            }
            continue;
        };
        let Some(mut connection) = seat.connection.and_then(|at| connections.get_mut(at).ok())
        else {
            continue;
        };
        for (reliable, letter) in letters {
            let bytes = ServerMessage::Letter(letter).encode();
            if reliable {
                connection.outbox.reliable(&bytes)
            } else {
                connection.outbox.unreliable(&bytes)
            }
        }
        connection.too_slow |= *reliable_bytes > MAX_BACKLOG_BYTES;
    }
}
