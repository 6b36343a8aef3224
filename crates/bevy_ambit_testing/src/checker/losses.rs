//! How far behind a client may be because of the packets that it lost.

use std::{collections::HashMap, time::Duration};

use ambit_core::wire::{
    bundle::{self, Part},
    renet::{Packet, RenetPacket},
    state,
};
use bevy_ambit::{NetId, transport::PeerId};

/// The least that finding a loss may take: the wait before any round trip is known.
const LEAST_DETECTION: Duration = Duration::from_millis(250);

/// A client that acts may hold back its acknowledgements for this long, which the server counts in the round trip.
const ACK_DELAY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Delivery {
    Arrives,
    Lost,
    /// It arrives, and waits for a commit on the reliable channel.
    Waits,
}

/// One client's lost and delayed packets.
#[derive(Default)]
pub(super) struct Losses {
    /// When packets were lost that may have carried anything.
    unknown: Vec<Duration>,
    /// When packets of the reliable channel were lost.
    reliable: Vec<Duration>,
    /// When messages last waited on the server.
    messages_delayed_at: Option<Duration>,
    /// What became of each entity's records.
    records: HashMap<u64, Vec<(Duration, Delivery)>>,
    aliases: HashMap<u32, u64>,
    connection: Option<PeerId>,
}

impl Losses {
    /// Aliases start afresh with each connection.
    pub fn set_connection(&mut self, connection: Option<PeerId>) {
        if std::mem::replace(&mut self.connection, connection) != connection {
            self.aliases.clear();
        }
    }

    pub fn record_unknown(&mut self, now: Duration) {
        if self.unknown.last() != Some(&now) {
            self.unknown.push(now);
        }
    }

    pub fn record_delayed_messages(&mut self, now: Duration) {
        self.messages_delayed_at = Some(now);
    }

    /// Whether a message may have held back a despawn that the client would have had by `time`.
    pub fn were_messages_delayed_since(&self, time: Duration) -> bool {
        self.messages_delayed_at.is_some_and(|last| last >= time)
    }

    /// Reads from the packet itself which entities its loss would delay.
    pub fn record_packet(&mut self, packet: &[u8], arrives: bool, now: Duration) {
        let mut messages = Vec::new();
        for part in bundle::parts(packet).flatten() {
            match part {
                Part::Message(message) => messages.push(message),
                Part::Renet(packet) => {
                    let is_reliable =
                        Packet::open(packet).is_ok_and(|it| it.sort == RenetPacket::Reliable);
                    if is_reliable && !arrives {
                        self.reliable.push(now);
                    }
                }
            }
        }
        for message in messages.into_iter().filter(|message| state::is_state(message)) {
            let Some(headings) = state::record_headers(message) else {
                self.record_unknown(now);
                continue;
            };
            for heading in headings {
                if let Some(id) = heading.entering {
                    self.aliases.insert(heading.alias, id.0);
                }
                let delivery = match (arrives, heading.waits) {
                    (false, _) => Delivery::Lost,
                    (true, true) => Delivery::Waits,
                    (true, false) => Delivery::Arrives,
                };
                match self.aliases.get(&heading.alias) {
                    Some(id) => self.records.entry(*id).or_default().push((now, delivery)),
                    None if arrives => {}
                    None => self.record_unknown(now),
                }
                // A commit may give the alias to a spawned entity, and commits are not read here.
                if heading.frees_alias && arrives {
                    self.aliases.remove(&heading.alias);
                }
            }
        }
    }

    pub fn forget_before(&mut self, oldest: Duration) {
        self.unknown.retain(|time| *time >= oldest);
        self.reliable.retain(|time| *time >= oldest);
        self.records.retain(|_, records| {
            records.drain(..records.partition_point(|(sent, _)| *sent < oldest));
            !records.is_empty()
        });
    }

    /// The earliest moment that the client's replica of `id` may be showing. The outcome of its action may be all
    /// that it hears of a change to an entity that `is_controlled`.
    pub fn earliest(
        &self,
        (id, is_controlled): (NetId, bool),
        now: Duration,
        delay: Duration,
        round: Duration,
    ) -> Duration {
        let records = self.records.get(&id.to_bits()).map_or(&[][..], Vec::as_slice);
        // A record that has arrived makes up for all those before it.
        let arrived = records
            .iter()
            .rposition(|&(sent, delivery)| delivery == Delivery::Arrives && sent + delay <= now);
        let records = &records[arrived.map_or(0, |at| at + 1)..];

        let mut stalls = self.unknown.clone();
        if is_controlled {
            stalls.extend(&self.reliable);
        }
        stalls.extend(
            records
                .iter()
                .filter(|(_, delivery)| *delivery == Delivery::Lost)
                .map(|(sent, _)| *sent),
        );
        if let Some(&(waiting_since, _)) =
            records.iter().find(|(_, delivery)| *delivery == Delivery::Waits)
            && !self.reliable.is_empty()
        {
            stalls.push(waiting_since);
            stalls.extend(self.reliable.iter().filter(|lost| **lost >= waiting_since));
        }
        stalls.sort_unstable();

        let round_trip = delay * 2 + ACK_DELAY;
        let detection = LEAST_DETECTION.max(round_trip * 2 + Duration::from_millis(30)) + round;
        stalls.into_iter().rev().fold(now.saturating_sub(delay + round), |earliest, stall| {
            if stall + detection >= earliest {
                earliest.min(stall.saturating_sub(round))
            } else {
                earliest
            }
        })
    }
}
