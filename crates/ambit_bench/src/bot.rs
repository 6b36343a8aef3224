//! A client with no Bevy app. It speaks the real protocol, and decodes and acknowledges all state.
//!
//! Its reliable channel is renet's own, so every run also shows that Ambit keeps to renet's packets.

use std::{any::type_name, time::Duration};

use ambit_core::{
    Kind, NetId,
    clock::ClockSync,
    codec,
    inbox::{Change, Inbox},
    motion::Segment,
    wire::{
        MAX_REQUEST_BYTES,
        actions::ActionRequest,
        bundle::{self, Bundler, Part},
        commit::CommitRun,
        fragment::{self, Reassembler},
        messages::{GameMessage, Hello, Introduction, Ping, Pong, Welcome, WireMessage},
        packet_buffer::PacketBuffer,
        renet::{Packet, RenetPacket},
        state,
    },
};
use bevy::{platform::collections::HashMap, prelude::*};
use bevy_renet::renet::{ChannelConfig, ConnectionConfig, RenetClient, SendType};
use serde::Serialize;

use crate::{
    carrier::{self, carrier},
    walk::{Input, ROUND, Spot},
};

const RELIABLE: u8 = 0;
const UNRELIABLE: u8 = 1;
/// The component that only an entity's controller gets.
const CONTROL: Kind = Kind(0);
/// For how long a bot that acts holds back its acknowledgements, as a real client does.
const ACK_DELAY: Duration = Duration::from_millis(49);

/// What a bot must know of the game.
pub struct Script {
    hello: Vec<u8>,
    kinds: usize,
    actions: Vec<String>,
    position: Kind,
    reckoning: bool,
}

impl Script {
    /// Overhears a real client's hello.
    pub fn of(game: impl Plugin + Copy, reckoning: bool) -> Self {
        let (mut server, mut client) = (carrier::server(game, ROUND), carrier::client(game, ROUND));
        carrier(&mut server).opening.push(0);
        let (mut joiner, mut hello) = (Reassembler::new(MAX_REQUEST_BYTES), None);
        for _ in 0..10 {
            client.update();
            carrier(&mut client).outgoing.drain(|peer, packet| {
                for part in bundle::parts(packet) {
                    if let (Ok(Part::Renet(packet)), None) = (part, &hello) {
                        let read =
                            |_, chunk| joiner.push(chunk).map(|whole| hello = whole.map(Vec::from));
                        Packet::open(packet)
                            .and_then(|packet| packet.for_each_message(read))
                            .expect("a real client sent it");
                    }
                }
                carrier(&mut server).incoming.push(peer, packet);
            });
            server.update();
            carrier(&mut server)
                .outgoing
                .drain(|peer, packet| carrier(&mut client).incoming.push(peer, packet));
        }
        let hello = hello.expect("a client says hello within a second");
        let Ok(Hello { introduction, .. }) = Hello::decode(&hello) else {
            unreachable!("a client's first reliable message is its hello");
        };
        let introduction: Introduction = codec::decode(&introduction).expect("it was just encoded");
        let (components, actions) =
            (introduction.manifest.components, introduction.manifest.actions);
        let name = if reckoning { "Motion" } else { "Spot" };
        let position = components.iter().position(|known| known.contains(name));
        let position = Kind(position.expect("the game replicates a position") as u16);
        Self { hello, kinds: components.len(), actions, position, reckoning }
    }
}

pub struct Bot {
    pub joined: bool,
    /// Where each entity was when it was last heard of.
    pub replicas: HashMap<NetId, Vec2>,
    renet: RenetClient,
    inbox: Inbox,
    joiner: Reassembler,
    clock: ClockSync,
    said_hello: bool,
    avatar: Option<NetId>,
    /// Whether it has ever acted, and whether it has in this frame.
    acts: bool,
    has_acted: bool,
    /// When the oldest datagram came that it has not answered.
    unanswered_since: Option<Duration>,
    owes_renet: bool,
    last_sent: Duration,
    unreliable: Vec<Vec<u8>>,
}

impl Bot {
    pub fn new(script: &Script) -> Self {
        let channel = |channel_id, send_type| ChannelConfig {
            channel_id,
            max_memory_usage_bytes: 4 << 20,
            send_type,
        };
        let channels = vec![
            channel(RELIABLE, SendType::ReliableOrdered { resend_time: ROUND * 3 }),
            channel(UNRELIABLE, SendType::Unreliable),
        ];
        let mut renet = RenetClient::new(ConnectionConfig {
            server_channels_config: channels.clone(),
            client_channels_config: channels,
            ..default()
        });
        renet.set_connected();
        Self {
            joined: false,
            replicas: HashMap::new(),
            renet,
            inbox: Inbox::new(script.kinds),
            joiner: Reassembler::new(MAX_REQUEST_BYTES),
            clock: ClockSync::default(),
            said_hello: false,
            avatar: None,
            acts: false,
            has_acted: false,
            unanswered_since: None,
            owes_renet: false,
            last_sent: Duration::ZERO,
            unreliable: Vec::new(),
        }
    }

    /// # Panics
    ///
    /// On anything that a real client would not accept.
    pub fn receive(&mut self, script: &Script, packet: &[u8], now: Duration) {
        for part in bundle::parts(packet) {
            match part.expect("the server sends sound datagrams") {
                Part::Message(message) => self.read(message, now),
                Part::Renet(packet) => {
                    self.renet.process_packet(packet);
                    if Packet::open(packet).is_ok_and(|packet| packet.sort != RenetPacket::Ack) {
                        self.owes_renet = true;
                        self.unanswered_since.get_or_insert(now);
                    }
                    while let Some(chunk) = self.renet.receive_message(RELIABLE) {
                        let message =
                            self.joiner.push(&chunk).expect("the server sends sound chunks");
                        message.into_iter().for_each(|message| self.read(&message, now));
                    }
                }
            }
        }
        for change in self.inbox.take_changes() {
            match change {
                Change::Leave(id, _) => _ = self.replicas.remove(&id),
                Change::Enter(id, values) | Change::Update(id, values) => {
                    if values.iter().any(|(kind, value)| *kind == CONTROL && value.is_some()) {
                        self.avatar = Some(id);
                    }
                    let position = values.iter().find(|value| value.0 == script.position);
                    let Some((_, Some(bytes))) = position else { continue };
                    let at = if script.reckoning {
                        Segment::decode(bytes).expect("a sound segment").position_at(now).truncate()
                    } else {
                        codec::decode::<Spot>(bytes).expect("a sound spot").0
                    };
                    self.replicas.insert(id, at);
                }
            }
        }
    }

    fn read(&mut self, message: &[u8], now: Duration) {
        if state::is_state(message) {
            self.unanswered_since.get_or_insert(now);
            if self.joined {
                self.inbox.handle_state(message).expect("the server sends sound state");
            }
            return;
        }
        if let Ok(Pong { sent, server }) = Pong::decode(message) {
            self.clock.handle_pong(Duration::from_micros(sent), Duration::from_micros(server), now);
        } else if message.first() == Some(&CommitRun::TAG) {
            for mut commit in CommitRun::decode(message).expect("the server sends sound commits").0
            {
                self.inbox.handle_commit(&mut commit).expect("the server sends sound commits");
            }
        } else {
            Welcome::decode(message)
                .expect("a bot is sent only state, commits, pongs and a welcome");
            self.joined = true;
        }
    }

    pub fn steer(&mut self, input: &Input) {
        let body = codec::encode(input).expect("it is a number");
        let message = GameMessage { kind: 0, entities: Vec::new(), body };
        self.unreliable.push(message.encode());
    }

    /// Has its avatar act, if it has one. The action must name no entity, and be of level low or medium.
    pub fn submit<A: Serialize>(&mut self, script: &Script, action: &A, now: Duration) {
        let (Some(actor), Some(time)) = (self.avatar, self.clock.read(now)) else { return };
        let name = ShortName(type_name::<A>()).to_string();
        let kind = script.actions.iter().position(|known| known.contains(&name));
        let request = ActionRequest {
            kind: kind.expect("the game has registered it") as u16,
            time_ms: time.as_millis() as u64,
            actor,
            entities: Vec::new(),
            body: codec::encode(action).expect("it is plain data"),
            seen: Vec::new(),
        };
        fragment::split(&request.encode())
            .for_each(|chunk| self.renet.send_message(RELIABLE, chunk));
        (self.acts, self.has_acted) = (true, true);
    }

    /// Gives `send` each packet that should leave now.
    pub fn poll(&mut self, script: &Script, now: Duration, mut send: impl FnMut(&[u8])) {
        if self.clock.poll_ping(now) {
            self.unreliable.push(Ping { sent: now.as_micros() as u64 }.encode());
        }
        if !self.said_hello && self.clock.round_trip().is_some() {
            self.said_hello = true;
            fragment::split(&script.hello)
                .for_each(|chunk| self.renet.send_message(RELIABLE, chunk));
        }
        let has_acted = std::mem::take(&mut self.has_acted);
        let can_wait = self.unanswered_since.is_none_or(|since| now < since + ACK_DELAY);
        if self.acts && can_wait && !has_acted && self.unreliable.is_empty() {
            return;
        }
        self.unanswered_since = None;
        self.unreliable.extend(self.inbox.poll_ack().map(|ack| ack.encode()));
        let mut datagrams = PacketBuffer::default();
        let mut out = Bundler::new(&mut datagrams, 0);
        if std::mem::take(&mut self.owes_renet) || has_acted || (self.said_hello && !self.joined) {
            self.renet.update(now - std::mem::replace(&mut self.last_sent, now));
            self.renet.get_packets_to_send().iter().for_each(|packet| out.add(Part::Renet(packet)));
        }
        self.unreliable.drain(..).for_each(|message| out.add(Part::Message(&message)));
        datagrams.iter().for_each(|(_, datagram)| send(datagram));
    }
}
