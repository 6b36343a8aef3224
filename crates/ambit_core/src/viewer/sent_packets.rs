//! The state packets that are in flight to a viewer: which have arrived, and which to give up on.

use std::{ops::RangeInclusive, time::Duration};

use smallvec::SmallVec;

use super::{content::Content, transfers::Transfers};
use crate::congestion::{CongestionController, SharedCongestion};

/// How long to wait for an acknowledgement before any round trip has been measured.
const FIRST_TIMEOUT: Duration = Duration::from_millis(250);
/// Allows for the frames in which each side reads its socket.
const TIMEOUT_SLACK: Duration = Duration::from_millis(30);
/// Lost packets are remembered for this long. Without their late acknowledgements, a round trip that
/// suddenly grew would never be measured.
const REMEMBER_FOR: Duration = Duration::from_secs(10);

struct SentPacket {
    sequence: u64,
    sent_at: Duration,
    contents: Vec<Content>,
    bytes: usize,
    is_lost: bool,
}

pub(super) struct SentPackets {
    pub congestion: SharedCongestion,
    pub transfers: Transfers,
    /// By sequence number.
    packets: SmallVec<[SentPacket; 2]>,
    /// An emptied list, for the next packet to use.
    recycled: Vec<Content>,
    last_sequence: u64,
    /// The size of the packets that are not lost. It and the timeout are exchanged with the controller
    /// after each batch of changes, so that a round takes its lock only a few times.
    bytes_in_flight: usize,
    timeout: Duration,
}

fn loss_timeout(congestion: &CongestionController) -> Duration {
    let round_trip = congestion.round_trip_estimator().upper_bound();
    round_trip.map_or(FIRST_TIMEOUT, |bound| (bound + TIMEOUT_SLACK).min(REMEMBER_FOR))
}

impl SentPackets {
    pub fn new(congestion: SharedCongestion) -> Self {
        Self {
            congestion,
            transfers: Transfers::default(),
            packets: SmallVec::new(),
            recycled: Vec::new(),
            last_sequence: 0,
            bytes_in_flight: 0,
            timeout: FIRST_TIMEOUT,
        }
    }

    pub fn next_sequence(&self) -> u64 {
        self.last_sequence + 1
    }

    /// What each packet in flight carries, oldest first.
    pub fn contents(&self) -> impl Iterator<Item = &[Content]> {
        self.packets.iter().filter(|packet| !packet.is_lost).map(|packet| &packet.contents[..])
    }

    pub fn take_sequence(&mut self) -> u64 {
        self.last_sequence += 1;
        self.last_sequence
    }

    /// Notes a datagram that leaves at `now`, and will have about so many records. Returns its sequence number.
    pub fn start(&mut self, now: Duration, expected: usize) -> u64 {
        let (sequence, mut contents) = (self.take_sequence(), std::mem::take(&mut self.recycled));
        if contents.capacity() < expected {
            contents = Vec::with_capacity(expected);
        }
        self.packets.push(SentPacket {
            sequence,
            sent_at: now,
            contents,
            bytes: 0,
            is_lost: false,
        });
        sequence
    }

    /// Notes that the newest datagram carries `bytes` more.
    #[inline]
    pub fn record(&mut self, bytes: usize, contents: impl IntoIterator<Item = Content>) {
        let packet = self.packets.last_mut().expect("a datagram has been started");
        packet.contents.extend(contents);
        packet.bytes += bytes;
        self.bytes_in_flight += bytes;
    }

    /// Tells the controller of all that a round has [recorded](Self::record).
    pub fn finish_round(&mut self) {
        let mut congestion = self.congestion.lock();
        congestion.set_state_in_flight(self.bytes_in_flight);
        self.timeout = loss_timeout(&congestion);
    }

    /// Gives `arrived` what is now known to have arrived, other than fragments.
    pub fn acknowledge(
        &mut self,
        ranges: &[RangeInclusive<u64>],
        now: Duration,
        mut arrived: impl FnMut(u64, Content),
    ) {
        let mut last_sent_at = None;
        let mut delivered = 0;
        for range in ranges.iter().filter(|range| !range.is_empty()) {
            let from = self.packets.partition_point(|packet| packet.sequence < *range.start());
            let to = self.packets.partition_point(|packet| packet.sequence <= *range.end());
            for mut packet in self.packets.drain(from..to) {
                if !packet.is_lost {
                    self.bytes_in_flight -= packet.bytes;
                }
                delivered += packet.bytes;
                last_sent_at = last_sent_at.max(Some(packet.sent_at));
                for content in packet.contents.drain(..) {
                    let Content::Fragment(whole, index) = content else {
                        arrived(packet.sequence, content);
                        continue;
                    };
                    for content in self.transfers.handle_ack(whole, index).unwrap_or_default() {
                        arrived(whole, content);
                    }
                }
                self.recycled = packet.contents;
            }
        }
        if let Some(sent_at) = last_sent_at {
            let mut congestion = self.congestion.lock();
            congestion.handle_delivery(delivered);
            congestion.handle_round_trip(now.saturating_sub(sent_at), now);
            congestion.set_state_in_flight(self.bytes_in_flight);
            self.timeout = loss_timeout(&congestion);
        }
    }

    /// Gives `lost` what has just been given up on, other than fragments. Returns how many packets that was.
    pub fn detect_losses(&mut self, now: Duration, mut lost: impl FnMut(u64, Content)) -> u64 {
        let (mut lost_bytes, mut lost_packets) = (0, 0);
        self.packets.retain_mut(|packet| {
            let age = now.saturating_sub(packet.sent_at);
            if !packet.is_lost && age >= self.timeout {
                packet.is_lost = true;
                lost_bytes += packet.bytes;
                lost_packets += 1;
                for &content in &packet.contents {
                    match content {
                        Content::Fragment(whole, index) => self.transfers.handle_loss(whole, index),
                        _ => lost(packet.sequence, content),
                    }
                }
            }
            age < REMEMBER_FOR
        });
        if lost_bytes > 0 {
            self.bytes_in_flight -= lost_bytes;
            let mut congestion = self.congestion.lock();
            congestion.handle_loss(lost_bytes);
            congestion.set_state_in_flight(self.bytes_in_flight);
        }
        lost_packets
    }
}

/// A connection outlives its viewer while it delivers its last messages, which may use the whole window.
impl Drop for SentPackets {
    fn drop(&mut self) {
        self.congestion.lock().set_state_in_flight(0);
    }
}
