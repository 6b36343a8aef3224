//! The reliability layer of one connection: it checks what goes into renet, and sends only what must go.

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

use ambit_core::{
    congestion::SharedCongestion,
    reliable::{self, AckHistory, RESEND_TIME, ReliableSender},
    wire::{
        Malformed,
        bundle::{Bundler, Part},
        filter::{RenetPacket, classify, classify_with, sequences, trim_ack},
    },
};
use bevy_renet::renet::{Bytes, RenetClient, RenetServer};

use super::channels::{CHANNEL_BYTES, Channel, Outbox};
use crate::{io::quiet::quietly, shared::role::DisconnectReason};

/// renet remembers every packet until it is next asked to send, so it is asked after this many.
const MAX_UNPOLLED: u32 = 64;

/// renet's state for one connection, on either side.
pub(crate) trait Renet {
    fn available(&self) -> usize;
    fn send(&mut self, channel: Channel, message: Vec<u8>);
    fn take_packets(&mut self) -> Vec<Vec<u8>>;
    fn process(&mut self, packet: &[u8]);
    fn is_open(&self) -> bool;
    fn receive(&mut self, channel: Channel) -> Option<Bytes>;

    /// Whether a reliable message has been sent and not acknowledged.
    fn awaits_acks(&self) -> bool {
        self.unacknowledged() > 0
    }

    /// The bytes of such messages.
    fn unacknowledged(&self) -> usize {
        CHANNEL_BYTES.saturating_sub(self.available())
    }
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

    fn is_open(&self) -> bool {
        self.is_connected()
    }

    fn receive(&mut self, channel: Channel) -> Option<Bytes> {
        self.receive_message(channel)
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

    fn is_open(&self) -> bool {
        self.0.is_connected(self.1)
    }

    fn receive(&mut self, channel: Channel) -> Option<Bytes> {
        self.0.receive_message(self.1, channel)
    }
}

#[derive(Default)]
pub(crate) struct Reliability {
    /// Whether its packets pass through here. If not, its transport talks to renet directly.
    pub is_used: bool,
    /// How many reliable messages have been read.
    pub read: u64,
    /// How far ahead of those the peer's reliable messages may be.
    most_ahead: Option<u64>,
    has_unread: bool,
    owes_ack: bool,
    unpolled: u32,
    /// When each batch of reliable messages should be repeated, unless it has been acknowledged.
    resends: VecDeque<Duration>,
    /// The connection's one view of its link. A server shares it with the client's viewer.
    pub congestion: SharedCongestion,
    sender: ReliableSender,
    ack_history: AckHistory,
}

impl Reliability {
    pub fn new(is_used: bool, most_ahead: u64) -> Self {
        Self { is_used, most_ahead: Some(most_ahead), ..Self::default() }
    }

    /// Gives renet a packet, unless it would mishandle it. Then the connection must end.
    pub fn admit(
        &mut self,
        renet: &mut impl Renet,
        packet: &[u8],
        now: Duration,
    ) -> Result<(), Malformed> {
        let sort = classify(packet)?;
        if let RenetPacket::Reliable { last_message } = sort {
            if self.most_ahead.is_some_and(|most| last_message.saturating_sub(self.read) > most) {
                return Err(Malformed("a reliable message is too far ahead"));
            }
            self.owes_ack = true;
        }
        self.has_unread |= sort != RenetPacket::Ack;
        self.unpolled = self.unpolled.saturating_add(1);
        quietly(|| renet.process(packet));
        if let Ok((number, acknowledged)) = sequences(packet) {
            self.ack_history.handle_packet(number);
            if let Some(latest) = acknowledged {
                let mut congestion = self.congestion.lock();
                self.sender.handle_ack(&mut congestion, latest, now);
                self.sender.update(&mut congestion, renet.unacknowledged(), now);
                if !self.sender.is_waiting() {
                    self.resends.clear();
                }
            }
        }
        Ok(())
    }

    /// Whether renet may have messages from this peer. Asking renet costs far more than this does.
    pub fn take_has_unread(&mut self) -> bool {
        std::mem::take(&mut self.has_unread) || !self.is_used
    }

    /// Whether [`send`](Self::send) has anything to do, given an empty outbox.
    pub fn is_due(&self, now: Duration) -> bool {
        self.owes_ack || self.is_poll_due(now)
    }

    pub fn owes_ack(&self) -> bool {
        self.owes_ack
    }

    /// The same, but for an acknowledgement.
    pub fn is_poll_due(&self, now: Duration) -> bool {
        self.unpolled > MAX_UNPOLLED
            || self.resends.front().is_some_and(|time| *time <= now)
            // Acknowledgements that do not pass through here show only in what renet still holds.
            || (!self.is_used && self.sender.is_waiting())
    }

    /// Whether the peer has acknowledged every reliable message that was put in `outbox`.
    pub fn is_flushed(renet: &impl Renet, outbox: &Outbox) -> bool {
        !outbox.has_reliable() && !renet.awaits_acks()
    }

    /// About how much later than on an idle link a reliable message put in `outbox` would arrive.
    pub fn lag(&self, outbox: &Outbox, now: Duration) -> Duration {
        reliable::lag(&self.congestion.lock(), outbox.size(), now)
    }

    /// Sends what may go of `outbox`. Returns its size.
    pub fn send(
        &mut self,
        renet: &mut impl Renet,
        outbox: &mut Outbox,
        mut out: Bundler,
        now: Duration,
    ) -> usize {
        let mut bytes = 0;
        if outbox.has_reliable() || self.is_due(now) {
            bytes += self.send_reliable(renet, outbox, &mut out, now);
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

    fn send_reliable(
        &mut self,
        renet: &mut impl Renet,
        outbox: &mut Outbox,
        out: &mut Bundler,
        now: Duration,
    ) -> usize {
        let congestion = &mut *self.congestion.lock();
        self.sender.update(congestion, renet.unacknowledged(), now);
        let mut must_poll = self.owes_ack || self.unpolled > MAX_UNPOLLED;
        while self.resends.pop_front_if(|time| *time <= now).is_some() {
            must_poll |= self.sender.is_waiting();
        }
        let mut polled = Polled::default();
        // Repeats are taken first, so that none shares a packet with a new message.
        if self.is_used && self.sender.is_waiting() && (must_poll || outbox.has_reliable()) {
            polled
                .take(renet, out, |messages| self.sender.try_retransmit(congestion, messages, now));
            must_poll = false;
            self.unpolled = 0;
        }
        let mut bytes = 0;
        while let Some(chunk) =
            outbox.pop_reliable(|size| self.sender.try_send(congestion, size, now))
        {
            bytes += chunk.len();
            renet.send(Channel::Reliable, chunk);
        }
        if self.is_used && (must_poll || bytes > 0) {
            polled.take(renet, out, |_| true);
            self.unpolled = 0;
        }
        // renet acknowledges every packet, its acknowledgements included, and few need that.
        if (std::mem::take(&mut self.owes_ack) || polled.sent.is_some())
            && let Some(ack) = polled.ack
        {
            out.add(Part::Renet(&trim_ack(&ack, self.ack_history.take_floor()).unwrap_or(ack)));
        }
        let mut wake_after = |wait| {
            let place = self.resends.partition_point(|time| *time <= now + wait);
            self.resends.insert(place, now + wait);
        };
        if polled.has_withheld {
            wake_after(RESEND_TIME);
        }
        if let Some(sent) = polled.sent {
            self.sender.handle_sent_packets(sent, now);
            wake_after(reliable::retransmission_timeout(congestion, now));
        }
        bytes
    }
}

/// What renet has offered in one frame.
#[derive(Default)]
struct Polled {
    /// The numbers of the first packet of messages that went, and of the last packet of any sort.
    sent: Option<RangeInclusive<u64>>,
    has_withheld: bool,
    /// The latest, which covers any before it.
    ack: Option<Vec<u8>>,
}

impl Polled {
    /// Sends the packets that `may_go`, given the number and the size of each of their messages.
    fn take(
        &mut self,
        renet: &mut impl Renet,
        out: &mut Bundler,
        mut may_go: impl FnMut(&[(u64, usize)]) -> bool,
    ) {
        let mut messages = Vec::new();
        for packet in renet.take_packets() {
            messages.clear();
            let sort =
                classify_with(&packet, |number, message| messages.push((number, message.len())));
            let number = sequences(&packet).map_or(0, |numbers| numbers.0);
            self.sent = self.sent.take().map(|sent| *sent.start()..=number);
            if sort == Ok(RenetPacket::Ack) {
                self.ack = Some(packet);
            } else if may_go(&messages) {
                self.sent.get_or_insert(number..=number);
                out.add(Part::Renet(&packet));
            } else {
                self.has_withheld = true;
            }
        }
    }
}

/// Says why renet has ended a connection.
pub(crate) fn explain_disconnect(reason: bevy_renet::renet::DisconnectReason) -> DisconnectReason {
    use bevy_renet::renet::DisconnectReason::*;
    match reason {
        DisconnectedByClient | DisconnectedByServer => DisconnectReason::ClosedByPeer,
        PacketDeserialization(_) | ReceivedInvalidChannelId(_) | ReceiveChannelError { .. } => {
            DisconnectReason::malformed(reason)
        }
        Transport | PacketSerialization(_) | SendChannelError { .. } => {
            DisconnectReason::Transport(reason.to_string())
        }
    }
}
