//! Sends reliable messages within the congestion window, and again when they are overdue.

use std::{ops::Range, time::Duration};

use smallvec::SmallVec;

use super::{LONGEST_TIMEOUT, OutgoingMessages, RESEND_TIME, retransmission_timeout};
use crate::{
    cache,
    congestion::{CongestionController, MIN_RELIABLE_BYTES},
    wire::{
        Malformed,
        bundle::{Bundler, Part},
        renet::{Packet, PacketWriter},
    },
};

/// No message is sent further than this past the oldest unacknowledged one. At any size, a receiver has room for so many.
const MAX_MESSAGES_AHEAD: usize = 3_000;
/// With no more than so many bytes and packets unacknowledged, an early retransmission costs little and hides a loss
/// sooner.
const THIN_STREAM_BYTES: usize = 300;
const THIN_STREAM_PACKETS: u64 = 8;

/// So many messages and packets in flight need no allocation.
const USUAL_IN_FLIGHT: usize = 3;

struct SentMessage {
    /// Zero once it has been acknowledged.
    length: usize,
    sent_at: Duration,
}

struct SentPacket {
    sequence: u64,
    sent_at: Duration,
    /// It carries those of these messages that had not been acknowledged.
    messages: Range<u64>,
}

/// What has been retransmitted within one timeout.
#[derive(Default)]
struct RetransmissionBurst {
    started: Duration,
    bytes: usize,
    /// How many bursts have begun since anything was acknowledged.
    unanswered: u32,
}

impl RetransmissionBurst {
    /// Whether there is room for another message. If so, it counts as sent.
    fn try_add(&mut self, bytes: usize, window: usize, timeout: Duration, now: Duration) -> bool {
        if self.started + timeout <= now {
            *self = Self { started: now, bytes: 0, unanswered: self.unanswered.saturating_add(1) };
        }
        // Each burst that follows an unanswered one is half its size, so that a dead link is not flooded.
        let limit = window.unbounded_shr(self.unanswered.saturating_sub(1));
        let fits = self.bytes < limit.max(MIN_RELIABLE_BYTES);
        self.bytes += if fits { bytes } else { 0 };
        fits
    }
}

/// The packets whose acknowledgements could still matter.
#[derive(Default)]
struct Packets {
    /// By sequence number.
    sent: SmallVec<[SentPacket; USUAL_IN_FLIGHT]>,
    last_sequence: u64,
}

impl Packets {
    /// Forgets the oldest packets, up to the first that is not `useless`.
    fn forget_while(&mut self, useless: impl Fn(&&SentPacket) -> bool) {
        let count = self.sent.iter().take_while(useless).count();
        self.sent.drain(..count);
    }

    /// Adds a message to the packet that is `open`, or to a new one.
    fn add(
        &mut self,
        open: &mut Option<PacketWriter>,
        (number, message): (u64, &[u8]),
        sent_at: Duration,
        out: &mut Bundler,
    ) {
        if open.as_ref().is_some_and(|writer| !writer.fits(message)) {
            close(open, out);
        }
        let writer = open.get_or_insert_with(|| {
            self.last_sequence += 1;
            let sequence = self.last_sequence;
            self.sent.push(SentPacket { sequence, sent_at, messages: number..number });
            PacketWriter::reliable(sequence)
        });
        writer.add(number, message);
        self.sent.last_mut().expect("the open packet is the last").messages.end = number + 1;
    }
}

fn close(open: &mut Option<PacketWriter>, out: &mut Bundler) {
    if let Some(writer) = open {
        out.add(Part::Renet(writer.bytes()));
        *open = None;
    }
}

/// The sending end of a reliable channel.
#[derive(Default)]
pub struct Sender {
    /// From the oldest unacknowledged message on, which has the number `first_message`.
    messages: SmallVec<[SentMessage; USUAL_IN_FLIGHT]>,
    /// The bytes of each of those.
    contents: OutgoingMessages,
    first_message: u64,
    unacknowledged_bytes: usize,
    packets: Packets,
    largest_acknowledged: u64,
    /// No message is overdue before this.
    next_timeout: Option<Duration>,
    burst: RetransmissionBurst,
}

impl Sender {
    /// Whether anything is unacknowledged.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.unacknowledged_bytes > 0
    }

    /// No message has to be sent again before this.
    #[inline]
    pub fn next_timeout(&self) -> Option<Duration> {
        self.next_timeout
    }

    /// Starts [fetching](crate::cache) what sending or an acknowledgement will read.
    pub fn prefetch(&self) {
        self.contents.prefetch();
        if self.messages.spilled() || self.packets.sent.spilled() {
            cache::prefetch_bytes(self.messages.as_ptr().cast(), size_of::<SentMessage>());
            cache::prefetch_bytes(self.packets.sent.as_ptr().cast(), size_of::<SentPacket>());
        }
    }

    /// Whether a message may have to be sent again.
    #[inline]
    pub fn is_due(&self, now: Duration) -> bool {
        self.next_timeout.is_some_and(|time| time <= now)
    }

    /// Takes an acknowledgement.
    pub fn handle_ack(
        &mut self,
        ack: Packet,
        congestion: &mut CongestionController,
        now: Duration,
    ) -> Result<(), Malformed> {
        let ranges = ack.acknowledged()?;
        let (largest, before) = (*ranges[0].end(), self.unacknowledged_bytes);
        self.largest_acknowledged = self.largest_acknowledged.max(largest);
        self.packets.sent.retain(|packet| {
            let at = ranges.partition_point(|range| *range.start() > packet.sequence);
            if !ranges.get(at).is_some_and(|range| range.contains(&packet.sequence)) {
                return true;
            }
            if packet.sequence == largest {
                congestion.handle_round_trip(now.saturating_sub(packet.sent_at), now);
            }
            let index = |number: u64| number.saturating_sub(self.first_message) as usize;
            let carried = index(packet.messages.start)..index(packet.messages.end);
            for message in &mut self.messages[carried] {
                self.unacknowledged_bytes -= std::mem::take(&mut message.length);
            }
            false
        });
        let delivered = self.messages.iter().take_while(|message| message.length == 0).count();
        self.messages.drain(..delivered);
        self.first_message += delivered as u64;
        self.packets.forget_while(|packet| packet.messages.end <= self.first_message);
        if self.messages.is_empty() {
            self.contents.clear();
            self.messages.shrink_to_fit();
            self.packets.sent.shrink_to_fit();
        } else {
            (0..delivered).for_each(|_| self.contents.pop());
        }
        if self.unacknowledged_bytes < before {
            self.burst.unanswered = 0;
        }
        if !self.is_waiting() {
            self.next_timeout = None;
        }
        congestion.update_reliable(self.unacknowledged_bytes, now);
        Ok(())
    }

    /// Sends what is overdue, and then as many new messages as the window allows. None of those may be empty, or
    /// larger than [`MAX_MESSAGE_BYTES`](crate::wire::MAX_MESSAGE_BYTES). Returns the bytes of the new ones.
    pub fn send(
        &mut self,
        unsent: &mut OutgoingMessages,
        congestion: &mut CongestionController,
        out: &mut Bundler,
        now: Duration,
    ) -> usize {
        congestion.update_reliable(self.unacknowledged_bytes, now);
        let timeout = retransmission_timeout(congestion, now);
        let is_thin = self.unacknowledged_bytes <= THIN_STREAM_BYTES
            && self.packets.last_sequence <= self.largest_acknowledged + THIN_STREAM_PACKETS;
        let (mut open, before) = (None, self.unacknowledged_bytes);
        if self.is_due(now) || (is_thin && self.is_waiting()) {
            let age = if is_thin { RESEND_TIME } else { timeout };
            self.retransmit((age, timeout), congestion, &mut open, out, now);
        }
        while self.messages.len() < MAX_MESSAGES_AHEAD
            && congestion.has_room_for_reliable()
            && let Some(bytes) = unsent.front()
        {
            self.unacknowledged_bytes += bytes.len();
            congestion.add_reliable(bytes.len());

            let number = self.first_message + self.messages.len() as u64;
            self.packets.add(&mut open, (number, bytes), now, out);
            self.messages.push(SentMessage { length: bytes.len(), sent_at: now });
            self.contents.push(bytes);
            unsent.pop();
            self.wake_by(now + timeout);
        }
        close(&mut open, out);
        self.unacknowledged_bytes - before
    }

    /// Sends again the messages that have reached `age`. Those that have reached `timeout` count as lost.
    fn retransmit(
        &mut self,
        (age, timeout): (Duration, Duration),
        congestion: &mut CongestionController,
        open: &mut Option<PacketWriter>,
        out: &mut Bundler,
        now: Duration,
    ) {
        self.packets.forget_while(|packet| packet.sent_at + 2 * LONGEST_TIMEOUT <= now);
        let (window, mut next_timeout) = (congestion.reliable_limit(), now + timeout);
        let messages = (self.first_message..).zip(self.contents.iter()).zip(&mut self.messages);
        for (numbered, message) in messages.filter(|(_, message)| message.length > 0) {
            if message.sent_at + age > now {
                next_timeout = next_timeout.min(message.sent_at + timeout);
                close(open, out);
            } else if self.burst.try_add(message.length, window, timeout, now) {
                if message.sent_at + timeout <= now {
                    congestion.handle_loss(message.length);
                }
                message.sent_at = now;
                self.packets.add(open, numbered, now, out);
            } else {
                next_timeout = next_timeout.min(self.burst.started + timeout);
                close(open, out);
                break;
            }
        }
        self.next_timeout = Some(next_timeout);
    }

    fn wake_by(&mut self, time: Duration) {
        self.next_timeout = Some(self.next_timeout.map_or(time, |known| known.min(time)));
    }
}
