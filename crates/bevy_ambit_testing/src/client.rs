//! One simulated client, and its link to the server.

use std::time::Duration;

use ambit_core::link::FaultyLink;
use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::prelude::*;

use crate::network::{Arrival, Disconnecting, mailbox};

/// What UDP, IP and netcode would add to each packet, for a link of limited bandwidth.
const HEADER_BYTES: usize = 48;

pub(crate) struct SimulatedClient {
    pub app: App,
    pub conditions: LinkConditions,
    pub player_id: Option<PlayerId>,
    /// The transport's id for its latest connection.
    pub peer: u64,
    /// Packets from the server that the test has taken control of.
    pub held: Option<Vec<Vec<u8>>>,
    /// Every packet from the server, if the test has asked for them.
    pub recorded: Option<Vec<Vec<u8>>>,
    pub bytes_down: u64,
    pub bytes_up: u64,
    /// The longest one-way delay that its link has had.
    pub worst_delay: Duration,
    /// The least length of its frames, and how much time has passed since the last.
    pub least_frame: Duration,
    pub since_frame: Duration,
    up: FaultyLink<Vec<u8>>,
    down: FaultyLink<Vec<u8>>,
}

impl SimulatedClient {
    pub fn new(app: App, conditions: LinkConditions, player_id: Option<PlayerId>) -> Self {
        Self {
            app,
            conditions,
            player_id,
            peer: 0,
            held: None,
            recorded: None,
            bytes_down: 0,
            bytes_up: 0,
            worst_delay: Duration::ZERO,
            least_frame: Duration::ZERO,
            since_frame: Duration::ZERO,
            up: FaultyLink::new(0),
            down: FaultyLink::new(0),
        }
    }

    /// Starts a new connection, on a link with nothing on it.
    pub fn connect(&mut self, server: &mut App, peer: u64, rng: &mut fastrand::Rng) {
        if self.app.world_mut().remove_resource::<Disconnecting>().is_some()
            && self.carries_disconnects()
        {
            mailbox(server).incoming.push((self.peer, Arrival::Closed));
        }
        self.peer = peer;
        self.up = FaultyLink::new(rng.u64(..));
        self.down = FaultyLink::new(rng.u64(..));
        self.app.world_mut().commands().connect(Connect::custom_transport());
        self.app.world_mut().flush();
        mailbox(&mut self.app).incoming = vec![(0, Arrival::Opened(None))];
        mailbox(server).incoming.push((peer, Arrival::Opened(self.player_id)));
    }

    /// A disconnect packet gets through unless the link loses everything.
    pub fn carries_disconnects(&self) -> bool {
        self.conditions.loss < 1.0
    }

    pub fn deliver_to_server(&mut self, server: &mut App, now: Duration) {
        while let Some(packet) = self.up.poll(now) {
            mailbox(server).incoming.push((self.peer, Arrival::Packet(packet)));
        }
    }

    /// Returns whether the packet is going to arrive.
    pub fn take_from_server(&mut self, packet: &[u8], now: Duration) -> bool {
        self.bytes_down += packet.len() as u64;
        for kept in [&mut self.recorded, &mut self.held].into_iter().flatten() {
            kept.push(packet.to_vec());
        }
        self.held.is_none()
            && self.down.send(packet.to_vec(), packet.len() + HEADER_BYTES, &self.conditions, now)
    }

    pub fn step(&mut self, server: &mut App, frame: Duration, now: Duration) {
        self.since_frame += frame;
        if self.since_frame < self.least_frame {
            return;
        }
        let frame = std::mem::take(&mut self.since_frame);
        // A disconnect packet takes no time here, and nor do the acknowledgements that it waits for.
        let is_leaving = self.app.world().contains_resource::<Disconnecting>();
        while let Some(packet) = self.down.poll(if is_leaving { Duration::MAX } else { now }) {
            mailbox(&mut self.app).incoming.push((0, Arrival::Packet(packet)));
        }
        self.app.insert_resource(TimeUpdateStrategy::ManualDuration(frame)).update();
        let sent = std::mem::take(mailbox(&mut self.app));
        for (_, packet) in sent.outgoing {
            let size = packet.len();
            self.bytes_up += size as u64;
            self.up.send(packet, size + HEADER_BYTES, &self.conditions, now);
        }
        if !sent.disconnects.is_empty() && self.carries_disconnects() {
            mailbox(server).incoming.push((self.peer, Arrival::Closed));
        }
        let delay = self.conditions.round_trip / 2
            + self.conditions.jitter
            + self.down.queueing_delay(now)
            + frame;
        self.worst_delay = self.worst_delay.max(delay);
    }
}
