//! Holds the server's messages to one client until the entities that they name have reached it.

use std::{collections::VecDeque, sync::Arc};

use ambit_core::{
    NetId,
    masters::Row,
    viewer::{Presence, Viewer},
    wire::messages::{GameMessage, WireMessage},
};
use bevy::prelude::*;

use super::types::MessageTypes;
use crate::{
    connection::{
        channels::MAX_BACKLOG_BYTES,
        server::{
            connection::{ClientConnections, Connection},
            hooks::{FlushNow, SessionOpened, WentAway},
            session::Session,
        },
    },
    replication::{
        components::MasterTable,
        server::{
            round::RoundStarting,
            view::{Arriving, ClientView},
        },
    },
};

/// Past this, the oldest unreliable messages that wait for an entity are dropped.
const MAX_UNRELIABLE_WAITING: usize = 1_024;

/// An entity that a message is about. It may have been despawned since.
#[derive(Clone, Copy)]
pub(crate) struct NamedEntity {
    pub entity: Entity,
    pub row: Row,
    pub id: NetId,
}

impl NamedEntity {
    fn is_held_by(&self, viewer: &Viewer) -> bool {
        viewer.presence(self.row, self.id) == Presence::Present
    }
}

/// A message, encoded once for all its recipients.
#[derive(Clone)]
pub(super) struct OutgoingMessage {
    pub kind: u16,
    pub body: Vec<u8>,
    pub entities: Vec<Option<NamedEntity>>,
    /// The entity of `To::Seeing`.
    pub subject: Option<NamedEntity>,
    /// Whether only the next round can say if a recipient sees that, because one of the two is new here.
    pub is_sight_unknown: bool,
    /// The number of rounds before it was sent.
    pub round: u64,
    pub reliable: bool,
}

impl OutgoingMessage {
    fn size(&self) -> usize {
        size_of::<Self>() + self.body.len() + size_of_val(&self.entities[..])
    }

    fn only_if_seen(&self) -> Option<&NamedEntity> {
        self.subject.as_ref().filter(|_| self.is_sight_unknown)
    }

    /// The entities whose despawns must not overtake it.
    fn subjects(&self) -> impl Iterator<Item = &NamedEntity> {
        self.entities.iter().flatten().chain(&self.subject)
    }

    fn must_wait(&self, viewer: &Viewer, masters: &MasterTable) -> bool {
        let rounds_since = masters.rounds() - self.round;
        self.entities.iter().flatten().chain(self.only_if_seen()).any(
            |&NamedEntity { row, id, .. }| {
                match viewer.presence(row, id) {
                    // The next round may bring it into view, or the one after if it just missed this one.
                    Presence::Absent => {
                        masters.is_round_suspended()
                            || rounds_since == 0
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
    fn entities_for(&self, viewer: &Viewer) -> impl Iterator<Item = Option<NamedEntity>> {
        self.entities.iter().map(|named| named.filter(|named| named.is_held_by(viewer)))
    }

    fn send(&self, viewer: &mut Viewer, connection: &mut Connection) {
        let ids =
            self.entities_for(viewer).map(|named| named.map_or(NetId::NONE, |named| named.id));
        let message =
            GameMessage { kind: self.kind, entities: ids.collect(), body: self.body.clone() };
        let bytes = message.encode();
        if !self.reliable {
            return connection.outbox.unreliable(&bytes);
        }
        connection.outbox.reliable(&bytes);
        for named in self.subjects() {
            viewer.note_message_about(named.row, named.id);
        }
    }

    /// Gives it to a host's own player, who has the masters themselves.
    fn hand_over(
        &self,
        viewer: &Viewer,
        client: Entity,
        types: &MessageTypes,
        commands: &mut Commands,
    ) {
        let entity =
            |named: Option<NamedEntity>| named.map_or(Entity::PLACEHOLDER, |named| named.entity);
        let entities: Vec<_> = self.entities_for(viewer).map(entity).collect();
        let delivered = (types.from_server[usize::from(self.kind)].deliver)(
            commands, client, &self.body, &entities,
        );
        delivered.expect("it was read back when it was sent");
    }
}

/// On a client's entity: the messages that wait to go to it.
#[derive(Component, Default)]
pub(crate) struct MessageQueue {
    reliable: VecDeque<Arc<OutgoingMessage>>,
    unreliable: VecDeque<Arc<OutgoingMessage>>,
    reliable_bytes: usize,
}

impl MessageQueue {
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

    pub(super) fn push(&mut self, message: Arc<OutgoingMessage>) {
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

pub(crate) fn deliver_messages(
    mut clients: Query<
        (Entity, &mut MessageQueue, &ClientView, Option<&Session>),
        Without<Arriving>,
    >,
    mut connections: Query<&mut Connection>,
    masters: Res<MasterTable>,
    types: Res<MessageTypes>,
    mut commands: Commands,
) {
    for (client, mut queue, viewer, session) in &mut clients {
        if queue.is_empty() {
            continue;
        }
        let MessageQueue { reliable, unreliable, reliable_bytes } = &mut *queue;
        let viewer = &mut *viewer.lock();
        let is_ready = |message: &Arc<OutgoingMessage>| !message.must_wait(viewer, &masters);
        let mut ready: Vec<_> =
            std::iter::from_fn(|| reliable.pop_front_if(|next| is_ready(next))).collect();
        *reliable_bytes -= ready.iter().map(|message| message.size()).sum::<usize>();
        ready.extend(unreliable.iter().filter(|message| is_ready(message)).cloned());
        unreliable.retain(|message| !is_ready(message));
        unreliable.drain(..unreliable.len().saturating_sub(MAX_UNRELIABLE_WAITING));

        ready.retain(|message| message.is_for(viewer));
        let Some(session) = session else {
            for message in ready {
                message.hand_over(viewer, client, &types, &mut commands);
            }
            continue;
        };
        let Some(mut connection) = session.connection.and_then(|at| connections.get_mut(at).ok())
        else {
            continue;
        };
        for message in ready {
            message.send(viewer, &mut connection);
        }
        connection.too_slow |= *reliable_bytes > MAX_BACKLOG_BYTES;
    }
}

/// Whether messages wait to go to this client. The despawns of the entities that they name wait too.
pub fn messages_wait_for(world: &World, client: Entity) -> bool {
    world.get::<MessageQueue>(client).is_some_and(|queue| !queue.is_empty())
}

pub(crate) fn open_queue(InMut(opened): InMut<SessionOpened>, mut commands: Commands) {
    let mut client = commands.entity(opened.client);
    if opened.replaces_connection {
        client.try_insert(MessageQueue::default());
    } else {
        client.try_insert_if_new(MessageQueue::default());
    }
}

pub(crate) fn close_queue(InMut(WentAway(client)): InMut<WentAway>, mut commands: Commands) {
    commands.entity(*client).try_remove::<MessageQueue>();
}

pub(crate) fn flush_queues(
    InMut(flush): InMut<FlushNow>,
    mut queues: Query<(Entity, &mut MessageQueue, &ClientView)>,
    mut connections: ClientConnections,
    mut commands: Commands,
) {
    match *flush {
        FlushNow::ReadyIfOwed(client)
            if !queues.get(client).is_ok_and(|(_, queue, _)| queue.has_reliable()) => {}
        FlushNow::Ready | FlushNow::ReadyIfOwed(_) => commands.run_system_cached(deliver_messages),
        FlushNow::Everything => {
            for (client, mut queue, view) in &mut queues {
                if let Some(mut connection) = connections.get_mut(client) {
                    queue.flush(&mut view.lock(), &mut connection);
                }
            }
        }
    }
}

/// A client that is despawned still gets its reliable messages.
pub(crate) fn flush_at_despawn(
    despawn: On<Despawn, Session>,
    mut queues: Query<(&mut MessageQueue, &ClientView)>,
    mut connections: ClientConnections,
) {
    if let Ok((mut queue, view)) = queues.get_mut(despawn.entity)
        && let Some(mut connection) = connections.get_mut(despawn.entity)
    {
        queue.flush(&mut view.lock(), &mut connection);
    }
}

/// Keeps a round's despawns behind the messages that name their entities.
pub(crate) fn prepare_round(
    _: InMut<RoundStarting>,
    masters: Res<MasterTable>,
    mut commands: Commands,
) {
    // A despawn would wait a whole round for this frame's messages about its entity.
    if masters.any_despawned() {
        commands.run_system_cached(deliver_messages);
    }
    commands.run_system_cached(|queues: Query<(&ClientView, &MessageQueue)>| {
        for (view, queue) in queues.iter().filter(|(_, queue)| !queue.is_empty()) {
            view.lock().await_messages_about(queue.subjects());
        }
    });
}
