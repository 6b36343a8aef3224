//! Puts reliable messages in order, and acknowledges their packets.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::wire::{
    Malformed,
    bundle::{Bundler, Part},
    renet::{Packet, PacketWriter, RenetPacket},
};

/// How far past the next message to be read another may be.
const MAX_MESSAGES_AHEAD: u64 = 1 << 14;
/// The most that the messages behind a missing one may take.
const MAX_EARLY_BYTES: usize = 4 << 20;
/// How many acknowledgements name each packet.
const ACK_COPIES: u8 = 4;
const MAX_RUNS: usize = 64;

/// Packets with consecutive sequence numbers that have come.
struct Run {
    first: u64,
    last: u64,
    times_named: u8,
}

/// The receiving end of a reliable channel.
#[derive(Default)]
pub struct Receiver {
    next_message: u64,
    early: BTreeMap<u64, Vec<u8>>,
    early_bytes: usize,
    /// Lowest first, with gaps between them.
    runs: SmallVec<[Run; 2]>,
    owes_ack: bool,
}

impl Receiver {
    /// Takes a reliable packet, and gives `deliver` each message that is now next in order. After an error, end the
    /// connection.
    pub fn handle_packet(
        &mut self,
        packet: Packet,
        mut deliver: impl FnMut(&[u8]),
    ) -> Result<(), Malformed> {
        debug_assert_eq!(packet.sort, RenetPacket::Reliable);
        self.note_sequence(packet.sequence);
        self.owes_ack = true;
        packet.for_each_message(|number, message| {
            match number.checked_sub(self.next_message) {
                None => {}
                Some(0) => {
                    deliver(message);
                    self.next_message += 1;
                    while let Some(next) = self.early.remove(&self.next_message) {
                        deliver(&next);
                        self.next_message += 1;
                        self.early_bytes -= next.len();
                    }
                }
                Some(1..=MAX_MESSAGES_AHEAD) if self.early_bytes < MAX_EARLY_BYTES => {
                    self.early.entry(number).or_insert_with(|| {
                        self.early_bytes += message.len();
                        message.to_vec()
                    });
                }
                Some(_) => return Err(Malformed("a reliable message is too far ahead")),
            }
            Ok(())
        })
    }

    /// Notes the number of a packet that needs no answer. renet counts those with the rest, and would leave gaps.
    pub fn handle_other_packet(&mut self, packet: &Packet) {
        if packet.sequence > 0 {
            self.note_sequence(packet.sequence);
        }
    }

    fn note_sequence(&mut self, sequence: u64) {
        let from = self.runs.partition_point(|run| run.last + 1 < sequence);
        let to = self.runs.partition_point(|run| run.first <= sequence + 1);
        let mut joined = Run { first: sequence, last: sequence, times_named: 0 };
        for run in self.runs.drain(from..to) {
            joined.first = joined.first.min(run.first);
            joined.last = joined.last.max(run.last);
        }
        self.runs.insert(from, joined);
        if self.runs.len() > MAX_RUNS {
            self.runs.remove(0);
        }
    }

    /// Whether a packet has come since the last acknowledgement.
    #[inline]
    pub fn owes_ack(&self) -> bool {
        self.owes_ack
    }

    /// Sends an acknowledgement, if one is owed.
    pub fn send_ack(&mut self, out: &mut Bundler) {
        if std::mem::take(&mut self.owes_ack) {
            let ranges = self.runs.iter().rev().map(|run| run.first..=run.last);
            out.add(Part::Renet(PacketWriter::ack(ranges).bytes()));
            self.runs.retain(|run| {
                run.times_named += 1;
                run.times_named < ACK_COPIES
            });
        }
    }
}
