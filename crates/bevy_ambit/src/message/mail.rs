//! Holds the server's messages to one client until the entities that they name have reached it.

use std::{collections::VecDeque, sync::Arc};

use ambit_core::{
    NetId,
    masters::Row,
    viewer::{Presence, Viewer},
    wire::messages::{GameMessage, ServerMessage},
};
use bevy::prelude::*;

use crate::{
    registry::Registry,
    server::{Arriving, Connection, MasterTable, Seat, Viewing},
    transport::MAX_BACKLOG_BYTES,
    turn::step,
};

/// Past this, the oldest unreliable messages that wait for an entity are dropped.
const MAX_UNRELIABLE_WAITING: usize = 1_024;

/// An entity that a message is about. It may have been despawned since.
#[derive(Clone, Copy)]
pub(super) struct Named {
    pub entity: Entity,
    pub row: Row,
    pub id: NetId,
}

impl Named {
    fn is_held_by(&self, viewer: &Viewer) -> bool {
        viewer.presence(self.row, self.id) == Presence::Present
    }
}

/// A message, encoded once for all its recipients.
#[derive(Clone)]
pub(super) struct Sealed {
    pub kind: u16,
    pub body: Vec<u8>,
    pub entities: Vec<Option<Named>>,
    /// The entity of `To::Seeing`.
    pub subject: Option<Named>,
    /// Whether only the next round can say if a recipient sees that, because one of the two is new here.
    pub is_sight_unknown: bool,
    /// The number of rounds before it was sent.
    pub round: u64,
    pub reliable: bool,
}

impl Sealed {
    fn size(&self) -> usize {
        size_of::<Self>() + self.body.len() + size_of_val(&self.entities[..])
    }

    fn only_if_seen(&self) -> Option<&Named> {
        self.subject.as_ref().filter(|_| self.is_sight_unknown)
    }

    /// The entities whose despawns must not overtake it.
    fn subjects(&self) -> impl Iterator<Item = &Named> {
        self.entities.iter().flatten().chain(&self.subject)
    }

    fn must_wait(&self, viewer: &Viewer, masters: &MasterTable) -> bool {
        let rounds_since = masters.rounds() - self.round;
        self.entities.iter().flatten().chain(self.only_if_seen()).any(
            |&Named { row, id, .. }| {
                match viewer.presence(row, id) {
                    // The next round may bring it into view, or the one after if it just missed this one.
                    Presence::Absent => {
                        rounds_since == 0
                            || (rounds_since == 1
                                && (masters.is_new(row) || masters.is_newly_despawned(id)))
                    }
                    Presence::Entering => true,
                    Presence::Present => false,
                }
            },
        )
    }

    fn is_for(&self, viewer: &Viewer) -> bool {
        self.only_if_seen().is_none_or(|subject| subject.is_held_by(viewer))
    }

    /// Its entities, with `None` for each that the viewer cannot see.
    fn entities_for(&self, viewer: &Viewer) -> impl Iterator<Item = Option<Named>> {
        self.entities.iter().map(|named| named.filter(|named| named.is_held_by(viewer)))
    }

    fn send(&self, viewer: &mut Viewer, connection: &mut Connection) {
        let ids = self.entities_for(viewer).map(|named| named.map_or(NetId::NONE, |it| it.id));
        let letter =
            GameMessage { kind: self.kind, entities: ids.collect(), body: self.body.clone() };
        let bytes = ServerMessage::GameMessage(letter).encode();
        if !self.reliable {
            return connection.outbox.unreliable(&bytes);
        }
        connection.outbox.reliable(&bytes);
        for named in self.subjects() {
            viewer.note_message_about(named.row, named.id);
        }
    }

    /// Gives it to a host's own player, who has the masters themselves.
    fn hand_over(self: Arc<Self>, viewer: &Viewer, client: Entity, commands: &mut Commands) {
        let entity = |named: Option<Named>| named.map_or(Entity::PLACEHOLDER, |it| it.entity);
        let entities: Vec<_> = self.entities_for(viewer).map(entity).collect();
        commands.queue(step(move |world| {
            let known = &world.resource::<Registry>().server_messages[usize::from(self.kind)];
            let read = (known.receive)(world, client, &self.body, &entities);
            read.expect("it was read back when it was sent");
        }));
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

    pub fn is_empty(&self) -> bool {
        self.reliable.is_empty() && self.unreliable.is_empty()
    }

    /// Sends the reliable messages as they are, without waiting for the entities that they name.
    pub fn flush(&mut self, viewer: &mut Viewer, connection: &mut Connection) {
        self.reliable_bytes = 0;
        for message in self.reliable.drain(..) {
            if message.is_for(viewer) {
                message.send(viewer, connection);
            }
        }
    }

    /// The entities that the messages are about.
    pub fn subjects(&self) -> impl Iterator<Item = NetId> {
        let messages = self.reliable.iter().chain(&self.unreliable);
        messages.flat_map(|message| message.subjects()).map(|named| named.id)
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
    mut clients: Query<(Entity, &mut Mail, &Viewing, Option<&Seat>), Without<Arriving>>,
    mut connections: Query<&mut Connection>,
    masters: Res<MasterTable>,
    mut commands: Commands,
) {
    for (client, mut mail, viewer, seat) in &mut clients {
        if mail.is_empty() {
            continue;
        }
        let Mail { reliable, unreliable, reliable_bytes } = &mut *mail;
        let viewer = &mut *viewer.lock();
        let is_ready = |message: &Arc<Sealed>| !message.must_wait(viewer, &masters);
        let mut ready: Vec<_> =
            std::iter::from_fn(|| reliable.pop_front_if(|next| is_ready(next))).collect();
        *reliable_bytes -= ready.iter().map(|message| message.size()).sum::<usize>();
        ready.extend(unreliable.iter().filter(|message| is_ready(message)).cloned());
        unreliable.retain(|message| !is_ready(message));
        unreliable.drain(..unreliable.len().saturating_sub(MAX_UNRELIABLE_WAITING));

        ready.retain(|message| message.is_for(viewer));
        let Some(seat) = seat else {
            for message in ready {
                message.hand_over(viewer, client, &mut commands);
            }
            continue;
        };
        let Some(mut connection) = seat.connection.and_then(|at| connections.get_mut(at).ok())
        else {
            continue;
        };
        for message in ready {
            message.send(viewer, &mut connection);
        }
        connection.too_slow |= *reliable_bytes > MAX_BACKLOG_BYTES;
    }
}
