//! One connection's way in and out of renet: it checks what comes in, and sends only what must go.

use std::{collections::VecDeque, time::Duration};

use ambit_core::wire::{
    Malformed,
    bundle::{Bundler, Part},
    filter::{RenetPacket, classify},
};
use bevy_renet::renet::{RenetClient, RenetServer};

use super::{
    channels::{CHANNEL_BYTES, Channel, Outbox, RESEND_TIME},
    quietly,
};

/// renet remembers every packet until it is next asked to send, so it is asked after this many.
const MAX_UNPOLLED: u32 = 64;
/// However slow the round trip seems, a reliable message is repeated within this time.
const LONGEST_RESEND_TIME: Duration = Duration::from_secs(1);

/// renet's state for one connection, on either side.
pub(crate) trait Renet {
    fn available(&self) -> usize;
    fn send(&mut self, channel: Channel, message: Vec<u8>);
    fn take_packets(&mut self) -> Vec<Vec<u8>>;
    fn process(&mut self, packet: &[u8]);
}

impl Renet for RenetClient {
    fn available(&self) -> usize {
        self.channel_available_memory(Channel::Reliable)
    }

    fn send(&mut self, channel: Channel, message: Vec<u8>) {
        self.send_message(channel, message);
    }

    fn take_packets(&mut self) -> Vec<Vec<u8>> {
        self.get_packets_to_send()
    }

    fn process(&mut self, packet: &[u8]) {
        self.process_packet(packet);
    }
}

/// With a peer's id. One that has just been removed has no room, sends nothing and reads nothing.
impl Renet for (&mut RenetServer, u64) {
    fn available(&self) -> usize {
        self.0.channel_available_memory(self.1, Channel::Reliable)
    }

    fn send(&mut self, channel: Channel, message: Vec<u8>) {
        self.0.send_message(self.1, channel, message);
    }

    fn take_packets(&mut self) -> Vec<Vec<u8>> {
        self.0.get_packets_to_send(self.1).unwrap_or_default()
    }

    fn process(&mut self, packet: &[u8]) {
        _ = self.0.process_packet_from(packet, self.1);
    }
}

#[derive(Default)]
pub(crate) struct Gate {
    /// Whether its packets pass through here. If not, its transport talks to renet directly.
    pub is_used: bool,
    /// How many reliable messages have been read.
    pub read: u64,
    has_news: bool,
    owes_ack: bool,
    unpolled: u32,
    /// When each batch of reliable messages should be repeated, unless it has been acknowledged.
    resends: VecDeque<Duration>,
}

impl Gate {
    pub fn new(is_used: bool) -> Self {
        Self { is_used, ..Self::default() }
    }

    /// Gives renet a packet, unless it would mishandle it. Then the connection must end. The peer's
    /// reliable messages may be `most_ahead` of those read.
    pub fn admit(
        &mut self,
        renet: &mut impl Renet,
        packet: &[u8],
        most_ahead: u64,
    ) -> Result<(), Malformed> {
        let sort = classify(packet)?;
        if let RenetPacket::Reliable { last_message } = sort {
            if last_message.saturating_sub(self.read) > most_ahead {
                return Err(Malformed("a reliable message is too far ahead"));
            }
            self.owes_ack = true;
        }
        self.has_news |= sort != RenetPacket::Ack;
        self.unpolled = self.unpolled.saturating_add(1);
        quietly(|| renet.process(packet));
        Ok(())
    }

    /// Whether renet may have messages from this peer. Asking renet costs far more than this does.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news) || !self.is_used
    }

    /// Whether [`send`](Self::send) has anything to do, given an empty outbox.
    pub fn is_due(&self, now: Duration) -> bool {
        self.owes_ack
            || self.unpolled > MAX_UNPOLLED
            || self.resends.front().is_some_and(|time| *time <= now)
    }

    /// Sends what may go of `outbox`. Returns its size.
    pub fn send(
        &mut self,
        renet: &mut impl Renet,
        outbox: &mut Outbox,
        mut out: Bundler,
        now: Duration,
        round_trip: impl FnOnce() -> Option<Duration>,
    ) -> usize {
        let mut bytes = 0;
        if outbox.has_reliable() {
            for chunk in outbox.drain_reliable(renet.available()) {
                bytes += chunk.len();
                renet.send(Channel::Reliable, chunk);
            }
        }
        let mut must_poll = bytes > 0 || self.owes_ack || self.unpolled > MAX_UNPOLLED;
        while self.resends.pop_front_if(|time| *time <= now).is_some() {
            must_poll = must_poll || renet.available() < CHANNEL_BYTES;
        }
        if must_poll && self.is_used {
            let packets = renet.take_packets();
            let has_data = packets.iter().any(|packet| classify(packet) != Ok(RenetPacket::Ack));
            // renet acknowledges every packet, its acknowledgements included, and few need that.
            if std::mem::take(&mut self.owes_ack) || has_data {
                packets.iter().for_each(|packet| out.add(Part::Renet(packet)));
            }
            if has_data {
                let wait = round_trip().unwrap_or_default().mul_f32(1.25);
                self.resends.push_back(now + wait.clamp(RESEND_TIME, LONGEST_RESEND_TIME));
            }
            self.unpolled = 0;
        }
        outbox.drain_unreliable(|message| {
            bytes += message.len();
            if self.is_used {
                out.add(Part::Message(message));
            } else {
                renet.send(Channel::Unreliable, message.to_vec());
            }
        });
        bytes
    }
}
