//! What servers say to each other, and how each kind of message is sure to arrive.

pub(crate) mod time_sync;

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    WorldClock,
    border::{Border, Note, Recipient, RemoteViewpoint, ServerId},
    journal::Journal,
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use self::time_sync::SharedTime;
use crate::{
    ClusterError,
    bus::Bus,
    handoff::{self, Handoff},
    ledger::{decode, encode},
    link::Link,
    node::{Fate, Node},
    notices::{self, Notice},
    parents,
    replicas::{self, Change},
};

/// Past this much that another server has not acknowledged, notes to it are dropped.
const MAX_BACKLOG_BYTES: usize = 128 << 20;
/// A flood must not keep a frame from ending.
const MAX_PACKETS_PER_FRAME: usize = 8_192;

#[derive(Serialize, Deserialize)]
enum Packet {
    Link {
        ack: u64,
        segment: Option<(u64, ByteBuf)>,
    },
    Ping(Duration),
    Pong {
        sent: Duration,
        time: Duration,
    },
    /// The receiver has been fenced out.
    Ended,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Message {
    Note(Note),
    Notice(Notice),
    /// A client with these pivots is about to be handed to the receiver.
    Expect(Vec<RemoteViewpoint>),
    Changes(Vec<Change>),
    /// The sender needs all of this master again, if it still exists.
    Lost(bevy_ambit::NetId),
    /// The sender asks whether the receiver has this master.
    WhoHolds(bevy_ambit::NetId),
    Holds {
        id: bevy_ambit::NetId,
        is_here: bool,
    },
    Handoff(Handoff),
    /// A message that is also in the receiver's mailbox in the store, under this number.
    Durable(u64, Vec<u8>),
    /// The cluster's pause and speed, as far as the sender knows.
    Time(SharedTime),
}

#[derive(Default)]
struct Peer {
    link: Link,
    durables_sent: u64,
    is_overfull: bool,
    /// The pause and speed that it was last sent.
    time_sent: Option<SharedTime>,
}

pub(crate) struct Post {
    bus: Box<dyn Bus>,
    peers: BTreeMap<ServerId, Peer>,
    /// The last durable message read from each server. It outlasts the server, whose mail may too.
    durables_read: BTreeMap<ServerId, u64>,
    time: Option<SharedTime>,
    pub last_heard: Duration,
}

impl Post {
    pub fn new(bus: Box<dyn Bus>) -> Self {
        Self { bus, peers: default(), durables_read: default(), time: None, last_heard: default() }
    }

    pub fn forget(&mut self, server: ServerId) {
        self.peers.remove(&server);
    }

    pub fn backlog(&self, server: ServerId) -> usize {
        self.peers.get(&server).map_or(0, |peer| peer.link.backlog())
    }
}

/// It waits for the cut that is awaited now, so that no server hears of an exact action, or of a
/// handoff, before that is stored.
pub(crate) fn send(world: &World, node: &mut Node, to: ServerId, message: &Message) {
    if node.members.map.is_running(to) {
        node.post
            .peers
            .entry(to)
            .or_default()
            .link
            .push(world.resource::<Journal>().awaited(), encode(message));
    }
}

/// Also stores it with the next cut, so that it arrives even if this server dies or the bus is down.
pub(crate) fn send_durably(world: &mut World, node: &mut Node, to: ServerId, message: &Message) {
    if !node.members.map.is_running(to) {
        return;
    }
    world.resource_mut::<Journal>().demand();
    let peer = node.post.peers.entry(to).or_default();
    peer.durables_sent += 1;
    let (number, bytes) = (peer.durables_sent, encode(message));
    node.cuts.entries.sent.push((to, number, bytes.clone()));
    // Its mailbox will do.
    if node.post.backlog(to) < MAX_BACKLOG_BYTES {
        send(world, node, to, &Message::Durable(number, bytes));
    }
}

fn servers_of(node: &Node, recipient: Recipient) -> Vec<ServerId> {
    let others = node.members.map.running().filter(|it| *it != node.me);
    match recipient {
        Recipient::One(server) | Recipient::Durably(server) => vec![server],
        Recipient::Neighbours => {
            others.filter(|it| node.streams.serves(*it) || node.notices.reaches(*it)).collect()
        }
        _ => others.collect(),
    }
}

/// For a server that is about to stop, and so cannot send anything again.
pub(crate) fn store_last_notes(world: &mut World, node: &mut Node) {
    for (recipient, note) in world.resource_mut::<Border>().take_notes(true) {
        let message = Message::Note(note);
        for server in servers_of(node, recipient) {
            send_durably(world, node, server, &message);
        }
    }
}

pub(crate) fn take_notes(world: &mut World, node: &mut Node, with_letters: bool) {
    for (recipient, note) in world.resource_mut::<Border>().take_notes(with_letters) {
        let message = Message::Note(note);
        if let Recipient::Durably(server) = recipient {
            send_durably(world, node, server, &message);
            continue;
        }
        for server in servers_of(node, recipient) {
            let is_overfull = node.post.backlog(server) > MAX_BACKLOG_BYTES;
            let was = node
                .post
                .peers
                .get_mut(&server)
                .is_some_and(|it| std::mem::replace(&mut it.is_overfull, is_overfull));
            match (is_overfull, was) {
                (false, _) => send(world, node, server, &message),
                (true, false) => ClusterError::Backlog { server }.report(world),
                (true, true) => {}
            }
        }
    }
}

pub(crate) fn flush(world: &mut World, node: &mut Node) {
    let Node { me, now, post, stats, .. } = node;
    let mut send = |to, packet: Packet| {
        let bytes = encode(&(*me, packet));
        (stats.bytes_sent, stats.packets_sent) =
            (stats.bytes_sent + bytes.len() as u64, stats.packets_sent + 1);
        post.bus.send(to, bytes);
    };
    for (&to, peer) in &mut post.peers {
        peer.link.flush(node.cuts.stored, *now, |ack, segment| {
            let segment = segment.map(|(number, bytes)| (number, ByteBuf::from(bytes)));
            send(to, Packet::Link { ack, segment });
        });
    }
    let leader = node.members.map.leader;
    if leader != *me
        && node.members.map.is_running(leader)
        && world.resource_mut::<Border>().poll_ping(*now)
    {
        send(leader, Packet::Ping(*now));
    }
}

pub(crate) fn receive(world: &mut World, node: &mut Node) {
    for _ in 0..MAX_PACKETS_PER_FRAME {
        let Some(bytes) = node.post.bus.receive(node.now) else { break };
        let Some((from, packet)) = decode::<(ServerId, Packet)>(&bytes) else { continue };
        let (map, me) = (&node.members.map, node.me);
        if matches!(packet, Packet::Ended) {
            return node.fate = Some(Fate::Fenced);
        }
        if !map.is_running(from) {
            // Or else it has only just joined, and will send this again.
            if map.members.contains_key(&from) || map.heirs.contains_key(&from) {
                node.post.bus.send(from, encode(&(me, Packet::Ended)));
            } else {
                node.cuts.is_curious = true;
            }
            continue;
        }
        node.post.last_heard = node.now;
        if let Some(opening) = &mut node.opening {
            opening.note_alive(from);
        }
        match packet {
            Packet::Link { ack, segment } => {
                let segment = segment.map(|(number, bytes)| (number, bytes.into_vec()));
                node.post.peers.entry(from).or_default().link.receive(ack, segment);
            }
            Packet::Ping(sent) => {
                let time = world.resource::<WorldClock>().now();
                node.post.bus.send(from, encode(&(me, Packet::Pong { sent, time })));
            }
            Packet::Pong { sent, time } => {
                world.resource_mut::<Border>().handle_pong(sent, time, node.now)
            }
            Packet::Ended => {}
        }
        while let Some(message) =
            node.post.peers.get_mut(&from).and_then(|it| it.link.next_message())
        {
            handle(world, node, from, &message);
        }
    }
}

/// Takes a durable message from the bus or from the store, whichever has it first.
pub(crate) fn receive_durable(
    world: &mut World,
    node: &mut Node,
    from: ServerId,
    number: u64,
    bytes: &[u8],
) {
    let last = node.post.durables_read.entry(from).or_default();
    if number != *last + 1 {
        return;
    }
    *last = number;
    node.cuts.entries.read.push((from, number));
    handle(world, node, from, bytes);
}

fn handle(world: &mut World, node: &mut Node, from: ServerId, bytes: &[u8]) {
    match ambit_core::codec::decode_large(bytes) {
        Ok(Message::Note(note)) => Border::receive(world, from, note),
        Ok(Message::Notice(notice)) => notices::receive(world, node, from, notice),
        Ok(Message::Expect(lookouts)) => node.notices.expect(lookouts, node.now),
        Ok(Message::Changes(changes)) => replicas::apply(world, node, from, changes),
        Ok(Message::Lost(id)) => node.streams.subscribe(from).resend(id),
        Ok(Message::WhoHolds(id)) => parents::answer(world, node, from, id),
        Ok(Message::Holds { id, is_here }) => node.parents.take_answer(from, id, is_here),
        Ok(Message::Handoff(handoff)) => handoff::receive(world, node, from, handoff),
        Ok(Message::Durable(number, bytes)) => receive_durable(world, node, from, number, &bytes),
        Ok(Message::Time(time)) => time_sync::receive(world, node, time),
        Err(cause) => {
            ClusterError::Garbled { server: from, cause: cause.to_string() }.report(world)
        }
    }
    world.flush();
}
