//! A reliable, ordered stream of messages to and from one other server, over an unreliable bus.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

/// Well under the 1 MiB that NATS takes by default.
const SEGMENT_BYTES: usize = 64 << 10;
/// How far past the oldest unacknowledged segment any is sent, or kept.
const WINDOW: u64 = 128;
/// How many segments are sent again at once. The receiver keeps the rest, unless the bus was down.
const RESENT_AT_ONCE: usize = 16;
const RESEND_AFTER: Duration = Duration::from_millis(80);
const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// A piece of the stream, with its sequence number.
pub(crate) type Segment = (u64, Vec<u8>);

#[derive(Default)]
pub(crate) struct Link {
    /// The messages that may not go yet, each with the checkpoint that it waits for.
    held: VecDeque<(u64, Vec<u8>)>,
    unsent: VecDeque<u8>,
    /// The segments from number `acknowledged` on, with when each was last sent.
    in_flight: VecDeque<(Vec<u8>, Duration)>,
    acknowledged: u64,
    backlog: usize,
    /// Since when segments have been in flight with none acknowledged.
    stalled_since: Option<Duration>,
    out_of_order: BTreeMap<u64, Vec<u8>>,
    received: u64,
    unread: VecDeque<u8>,
    owes_ack: bool,
}

impl Link {
    /// The bytes that the other server has yet to acknowledge.
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// For how long the other server has acknowledged nothing that it should have.
    pub fn lag(&self, now: Duration) -> Duration {
        self.stalled_since.map_or(Duration::ZERO, |since| now.saturating_sub(since))
    }

    /// Sends a message once this checkpoint has been stored.
    pub fn push(&mut self, checkpoint: u64, message: Vec<u8>) {
        self.backlog += size_of::<u32>() + message.len();
        self.held.push_back((checkpoint, message));
    }

    /// Calls `send` for each packet that should go now, with the count of segments received and any
    /// segment to carry. `stored` is the latest checkpoint that is in the store.
    pub fn flush(
        &mut self,
        stored: u64,
        now: Duration,
        mut send: impl FnMut(u64, Option<Segment>),
    ) {
        while let Some((_, message)) =
            self.held.pop_front_if(|(checkpoint, _)| *checkpoint <= stored)
        {
            self.unsent.extend((message.len() as u32).to_le_bytes());
            self.unsent.extend(message);
        }
        let mut has_sent = false;
        let oldest = (self.acknowledged..).zip(&mut self.in_flight).take(RESENT_AT_ONCE);
        for (number, (bytes, sent)) in oldest.filter(|(_, (_, sent))| now >= *sent + RESEND_AFTER) {
            *sent = now;
            has_sent = true;
            send(self.received, Some((number, bytes.clone())));
        }
        while !self.unsent.is_empty() && (self.in_flight.len() as u64) < WINDOW {
            let bytes = Vec::from_iter(self.unsent.drain(..self.unsent.len().min(SEGMENT_BYTES)));
            send(
                self.received,
                Some((self.acknowledged + self.in_flight.len() as u64, bytes.clone())),
            );
            self.in_flight.push_back((bytes, now));
            has_sent = true;
        }
        if !self.in_flight.is_empty() {
            self.stalled_since.get_or_insert(now);
        }
        if std::mem::take(&mut self.owes_ack) && !has_sent {
            send(self.received, None);
        }
    }

    /// Takes what the other end's [`flush`](Self::flush) gave.
    pub fn receive(&mut self, ack: u64, segment: Option<Segment>) {
        while self.acknowledged < ack
            && let Some((bytes, _)) = self.in_flight.pop_front()
        {
            self.acknowledged += 1;
            self.stalled_since = None;
            self.backlog -= bytes.len();
        }
        self.owes_ack |= segment.is_some();
        let is_expected = |(number, bytes): &Segment| {
            (self.received..self.received + WINDOW).contains(number) && bytes.len() <= SEGMENT_BYTES
        };
        self.out_of_order.extend(segment.filter(is_expected));
        while self.unread.len() <= MAX_MESSAGE_BYTES
            && let Some(bytes) = self.out_of_order.remove(&self.received)
        {
            self.received += 1;
            self.unread.extend(bytes);
        }
    }

    pub fn next_message(&mut self) -> Option<Vec<u8>> {
        let mut length = [0; size_of::<u32>()];
        for (to, from) in length.iter_mut().zip(&self.unread) {
            *to = *from;
        }
        let end = length.len() + u32::from_le_bytes(length) as usize;
        (self.unread.len() >= end).then(|| self.unread.drain(..end).skip(length.len()).collect())
    }
}

#[cfg(test)]
mod tests {
    use ambit_core::link::{FaultyLink, LinkConditions};

    use super::*;

    #[test]
    fn messages_of_any_size_arrive_once_and_in_order_and_not_before_their_checkpoint() {
        let faults = LinkConditions::default()
            .with_loss(0.3)
            .with_duplication(0.2)
            .with_jitter(Duration::from_millis(90));
        let mut rng = fastrand::Rng::with_seed(1);
        let sent = Vec::from_iter(
            (0..200).map(|n| vec![n as u8; [0, 9, 3 * SEGMENT_BYTES][rng.usize(..3)]]),
        );
        let mut ends = [Link::default(), Link::default()];
        let mut wires = [FaultyLink::new(1), FaultyLink::new(2)];
        for (checkpoint, message) in (1..).zip(&sent) {
            ends[0].push(checkpoint, message.clone());
        }
        let mut got = Vec::new();
        for step in 0..2_000 {
            let now = Duration::from_millis(20 * step);
            for side in 0..2 {
                ends[side].flush(step, now, |ack, segment| {
                    _ = wires[side].send((ack, segment), 0, &faults, now)
                });
                while let Some((ack, segment)) = wires[side].poll(now) {
                    ends[1 - side].receive(ack, segment);
                }
            }
            got.extend(std::iter::from_fn(|| ends[1].next_message()));
            assert!(got.len() as u64 <= step);
        }
        assert!(got == sent);
        assert_eq!(ends[0].backlog(), 0);
    }
}
