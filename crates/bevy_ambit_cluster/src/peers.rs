//! Sends messages to other servers, each over a reliable link on the bus.
//!
//! A message waits for the checkpoint that is awaited when it is sent. So no server hears of an exact
//! action or a handoff before that is stored.

use std::{collections::BTreeMap, time::Duration};

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_ambit::{
    durability::Journal,
    sharding::{ServerId, Shard},
};
use serde_bytes::ByteBuf;

use crate::{
    bus::Bus,
    checkpoints::Checkpoints,
    deltas::Deltas,
    encoding::encode,
    link::{Link, Segment},
    membership::Membership,
    protocol::{Change, Message, Packet},
    status::Cluster,
    storage::changes::{DurableMessage, RecordChanges},
    this_server::ThisServer,
};

/// A server that has yet to acknowledge this much is sent no changes or viewpoints until it catches up.
const SOFT_BACKLOG_BYTES: usize = 4 << 20;
/// Past this much, messages to a server are dropped.
const MAX_BACKLOG_BYTES: usize = 128 << 20;

#[derive(Default)]
struct Peer {
    link: Link,
    deltas: Deltas,
    durables_sent: u64,
    is_overflowing: bool,
}

#[derive(Resource)]
pub(crate) struct Peers {
    me: ServerId,
    bus: Box<dyn Bus>,
    peers: BTreeMap<ServerId, Peer>,
    /// The last durable message read from each server. It outlasts that server, whose messages may too.
    durables_read: BTreeMap<ServerId, u64>,
    /// When a packet last came from any running server.
    pub last_heard: Duration,
}

impl Peers {
    pub fn new(me: ServerId, bus: Box<dyn Bus>) -> Self {
        Self { me, bus, peers: default(), durables_read: default(), last_heard: default() }
    }

    pub fn forget(&mut self, server: ServerId) {
        self.peers.remove(&server);
    }

    fn backlog(&self, server: ServerId) -> usize {
        self.peers.get(&server).map_or(0, |peer| peer.link.backlog())
    }

    /// Whether a server is so slow to acknowledge that it should be sent only what cannot wait.
    pub fn is_behind(&self, server: ServerId) -> bool {
        self.backlog(server) > SOFT_BACKLOG_BYTES
    }

    /// Puts a packet on the bus at once.
    pub fn send_packet(&mut self, to: ServerId, packet: Packet) {
        send_on(&mut *self.bus, self.me, to, packet);
    }

    pub fn next_packet(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.bus.receive(now)
    }

    pub fn handle_segment(&mut self, from: ServerId, ack: u64, segment: Option<Segment>) {
        self.peers.entry(from).or_default().link.receive(ack, segment);
    }

    pub fn next_message(&mut self, from: ServerId) -> Option<Vec<u8>> {
        self.peers.get_mut(&from)?.link.next_message()
    }

    /// The baselines of the link to a server.
    pub fn deltas(&mut self, server: ServerId) -> &mut Deltas {
        &mut self.peers.entry(server).or_default().deltas
    }

    /// Whether this is the next durable message from that server. Each comes both on the bus and
    /// through the store, and only the first copy is accepted.
    pub fn accept_durable(&mut self, from: ServerId, number: u64) -> bool {
        let last = self.durables_read.entry(from).or_default();
        let is_next = number == *last + 1;
        if is_next {
            *last = number;
        }
        is_next
    }
}

/// Returns the size of the packet.
fn send_on(bus: &mut dyn Bus, me: ServerId, to: ServerId, packet: Packet) -> usize {
    let bytes = encode(&(me, packet));
    let size = bytes.len();
    bus.send(to, bytes);
    size
}

/// Queues messages for other servers. A message to a server that is not running is dropped.
#[derive(SystemParam)]
pub(crate) struct Outbox<'w> {
    peers: ResMut<'w, Peers>,
    membership: Res<'w, Membership>,
    journal: ResMut<'w, Journal>,
    changes: ResMut<'w, RecordChanges>,
}

/// A message has been dropped, since its receiver's backlog is full.
pub(crate) struct Overflow {
    /// Whether the message before it was sent.
    pub is_first: bool,
}

impl Outbox<'_> {
    /// See [`Peers::is_behind`].
    pub fn is_behind(&self, server: ServerId) -> bool {
        self.peers.is_behind(server)
    }

    pub fn send(&mut self, to: ServerId, message: &Message) {
        if self.membership.map.is_running(to) {
            let peer = self.peers.peers.entry(to).or_default();
            peer.link.push(self.journal.awaited(), encode(message));
        }
    }

    /// Sends a message unless the receiver's backlog is full.
    pub fn try_send(&mut self, to: ServerId, message: &Message) -> Result<(), Overflow> {
        if let Some(peer) = self.peers.peers.get_mut(&to) {
            let was_overflowing = peer.is_overflowing;
            peer.is_overflowing = peer.link.backlog() > MAX_BACKLOG_BYTES;
            if peer.is_overflowing {
                return Err(Overflow { is_first: !was_overflowing });
            }
        }
        self.send(to, message);
        Ok(())
    }

    /// Also stores the message with the next checkpoint, so that it arrives even if this server dies or
    /// the bus is down.
    pub fn send_durably(&mut self, to: ServerId, message: &Message) {
        if !self.membership.map.is_running(to) {
            return;
        }
        self.journal.demand();
        let peer = self.peers.peers.entry(to).or_default();
        peer.durables_sent += 1;
        let number = peer.durables_sent;
        let bytes = encode(message);
        self.changes.sent.push(DurableMessage { peer: to, number, bytes: bytes.clone() });
        // With a full backlog, the copy in the mailbox is enough.
        if self.peers.backlog(to) < MAX_BACKLOG_BYTES {
            self.send(to, &Message::Durable(number, bytes));
        }
    }
}

/// [`Outbox::send`], for an exclusive system.
pub(crate) fn send(world: &mut World, to: ServerId, message: &Message) {
    fn system((In(to), InRef(message)): (In<ServerId>, InRef<Message>), mut outbox: Outbox) {
        outbox.send(to, message);
    }
    world.run_system_cached_with(system, (to, message)).expect("this server is in a cluster");
}

/// Sends a server changes to what it sees, with the large values as deltas.
pub(crate) fn send_changes(world: &mut World, to: ServerId, changes: Vec<Change>) {
    if world.resource::<Membership>().map.is_running(to) {
        let message = world.resource_mut::<Peers>().deltas(to).encode(changes);
        send(world, to, &message);
    }
}

/// [`Outbox::send_durably`], for an exclusive system.
pub(crate) fn send_durably(world: &mut World, to: ServerId, message: &Message) {
    fn system((In(to), InRef(message)): (In<ServerId>, InRef<Message>), mut outbox: Outbox) {
        outbox.send_durably(to, message);
    }
    world.run_system_cached_with(system, (to, message)).expect("this server is in a cluster");
}

/// Puts on the bus what each link has to send, and a ping to the leader if one is due.
pub(crate) fn flush(
    this: Res<ThisServer>,
    mut peers: ResMut<Peers>,
    checkpoints: Res<Checkpoints>,
    membership: Res<Membership>,
    mut shard: ResMut<Shard>,
    mut cluster: ResMut<Cluster>,
) {
    let Peers { bus, peers, .. } = &mut *peers;
    let lag = peers.values().map(|peer| peer.link.lag(this.now)).max().unwrap_or_default();
    // A dead server has been fenced out by then.
    let limit = 3 * this.settings.lease;
    if std::mem::replace(&mut cluster.stats.bus_lag, lag) <= limit && lag > limit {
        warn!(
            "another server has acknowledged nothing for {limit:?}, so its entities here are stale; check the bus"
        );
    }
    let mut send = |to, packet| {
        cluster.stats.bytes_sent += send_on(&mut **bus, this.id, to, packet) as u64;
        cluster.stats.packets_sent += 1;
    };
    for (&to, peer) in peers {
        peer.link.flush(checkpoints.stored, this.now, |ack, segment| {
            let segment = segment.map(|(number, bytes)| (number, ByteBuf::from(bytes)));
            send(to, Packet::Link { ack, segment });
        });
    }
    let leader = membership.map.leader;
    if leader != this.id && membership.map.is_running(leader) && shard.poll_ping(this.now) {
        send(leader, Packet::Ping(this.now));
    }
}
