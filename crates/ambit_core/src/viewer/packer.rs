//! Fills one viewer's datagrams with records and fragments, within the room that a round has.

use std::time::Duration;

use super::{
    commit_log::CommitLog, content::Content, held_motions::HeldMotions, pair::Pair,
    ready_records::ReadyRecords, sent_packets::SentPackets,
};
use crate::{
    Version,
    budget::DATAGRAM_OVERHEAD,
    delta::{Delivery, Encoder},
    masters::Masters,
    motion::CompactSegment,
    wire::{MAX_ENTITY_BYTES, MAX_MESSAGE_BYTES, packet_buffer::PacketBuffer, state},
};

/// A hierarchy enters as one packet up to this size, and in parts beyond it.
pub(super) const MAX_GROUP_BYTES: usize = 2 * MAX_ENTITY_BYTES;

/// Few datagrams have more.
const USUAL_MOST_RECORDS: usize = 64;

/// Records that must arrive together.
#[derive(Default)]
pub(super) struct RecordGroup {
    pub records: Vec<u8>,
    pub contents: Vec<Content>,
}

pub(super) fn is_large(records: usize) -> bool {
    records + state::MAX_HEADER_BYTES > MAX_MESSAGE_BYTES
}

pub(super) struct Packer<'a> {
    pub sent_packets: &'a mut SentPackets,
    pub deltas: &'a mut Encoder,
    pub packets: &'a mut PacketBuffer<u64>,
    pub group: &'a mut RecordGroup,
    pub ready_records: &'a mut ReadyRecords,
    /// About how many records are still to come.
    pub expected: usize,
    pub label: u64,
    pub version: Version,
    pub now: Duration,
    pub room: usize,
    pub spent: usize,
    /// The part of `spent` that went on fragments.
    pub on_fragments: usize,
    pub commits: &'a CommitLog,
    pub held_motions: &'a mut HeldMotions,
    pub has_server_budget: bool,
    pub is_inspected: bool,
    /// The sequence number of the datagram being filled, which is the last of `packets`.
    pub open: Option<u64>,
}

impl Packer<'_> {
    pub fn left(&self) -> usize {
        self.room.saturating_sub(self.spent)
    }

    /// Final values have first call on half the room. They are not among the jobs that a server's
    /// budget chooses from, so under one they get a datagram a round, which it counts afterwards.
    pub fn has_room_for_final_values(&self, bytes: usize) -> bool {
        let share = self.room.div_ceil(2);
        let share = if self.has_server_budget { share.min(MAX_MESSAGE_BYTES) } else { share };
        self.spent < share && (!is_large(bytes) || self.sent_packets.transfers.can_start(share))
    }

    /// Empties the group. Returns the sequence number of the packet that took it, and whether that
    /// packet goes in fragments.
    pub fn add_group(&mut self) -> (u64, bool) {
        let length = self.group.records.len();
        if is_large(length) {
            let (sequence, mut packet) = (self.sent_packets.take_sequence(), Vec::new());
            state::put_header(&mut packet, sequence, self.version, self.commits.counts());
            packet.extend(std::mem::take(&mut self.group.records));
            self.sent_packets.transfers.start(
                sequence,
                packet,
                std::mem::take(&mut self.group.contents),
            );
            return (sequence, true);
        }
        let sequence = self
            .open
            .filter(|_| self.packets.last_len() + length <= MAX_MESSAGE_BYTES)
            .unwrap_or_else(|| self.start_datagram());
        self.packets.last_mut().append(&mut self.group.records);
        self.sent_packets.record(length, self.group.contents.drain(..));
        self.spent += length;
        (sequence, false)
    }

    fn start_datagram(&mut self) -> u64 {
        let sequence = self.sent_packets.start(self.now, self.expected.min(USUAL_MOST_RECORDS));
        state::put_header(
            self.packets.start(self.label),
            sequence,
            self.version,
            self.commits.counts(),
        );
        self.spent += DATAGRAM_OVERHEAD;
        *self.open.insert(sequence)
    }

    /// Sends the usual sort of update, which is [ready](super::ready_records), straight into the datagram. Returns false if
    /// this is of another sort.
    #[inline]
    pub fn add_ready(&mut self, pair: &mut Pair, alias: u32, masters: &Masters) -> bool {
        let Some(values) = self.ready_records.values_for(pair, masters) else { return false };
        let master = pair.master(masters);
        let wait = self.commits.counts().wait_for(self.commits.needed_by(pair, master));
        let length = state::update_header_bytes(alias, wait) + values.len();
        let Some(sequence) =
            self.open.filter(|_| self.packets.last_len() + length <= MAX_MESSAGE_BYTES)
        else {
            self.start_datagram();
            return self.add_ready(pair, alias, masters);
        };
        state::put_record_header(self.packets.last_mut(), alias, None, wait);
        self.packets.last_mut().extend_from_slice(values);
        self.sent_packets.record(length, [Content::Values(alias, master.version)]);
        self.spent += length;
        pair.mark_ready_sent(master, sequence, self.is_inspected);
        self.note_motion(pair, alias, masters);
        true
    }

    #[inline]
    fn note_motion(&mut self, pair: &Pair, alias: u32, masters: &Masters) {
        let is_measured = pair.measures_only_motion(pair.master(masters));
        self.held_motions
            .set(alias, if is_measured { masters.motion(pair.row) } else { &CompactSegment::NONE });
    }

    /// Sends at most `most` fragments, until only `spare` bytes of room are left. Returns how many.
    pub fn add_fragments(&mut self, most: usize, spare: usize) -> usize {
        let mut count = 0;
        while count < most
            && self.left() > spare
            && let sequence = self.sent_packets.next_sequence()
            && let Some((fragment, content)) = self.sent_packets.transfers.next_fragment(sequence)
        {
            self.sent_packets.start(self.now, 1);
            self.sent_packets.record(fragment.len(), [content]);
            self.spent += fragment.len() + DATAGRAM_OVERHEAD;
            self.on_fragments += fragment.len() + DATAGRAM_OVERHEAD;
            self.packets.push(self.label, &fragment);
            self.open = None;
            count += 1;
        }
        count
    }

    /// Sends these pairs together, unless they must wait for a transfer.
    pub fn add_pairs(
        &mut self,
        pairs: &mut [Option<Pair>],
        members: &[u32],
        masters: &Masters,
        may_be_large: bool,
    ) {
        fn pair(pairs: &[Option<Pair>], alias: u32) -> &Pair {
            pairs[alias as usize].as_ref().expect("what is due has a pair")
        }
        if may_be_large {
            let size = |&alias: &u32| {
                let pair = pair(pairs, alias);
                pair.record_bytes(pair.master(masters), alias, self.deltas)
            };
            let bytes = members.iter().map(size).sum();
            if members.iter().any(|&alias| pair(pairs, alias).in_transfer)
                || is_large(bytes) && !self.sent_packets.transfers.can_start(self.left())
            {
                return;
            }
        }
        let mut first = 0;
        for (nth, &alias) in members.iter().enumerate() {
            let pair = pair(pairs, alias);
            let master = pair.master(masters);
            let entering = pair.acked.is_none().then_some(pair.id);
            let wait = self.commits.counts().wait_for(self.commits.needed_by(pair, master));
            state::put_record_header(&mut self.group.records, alias, entering, wait);
            pair.put_values(
                master,
                |kind, value| self.deltas.encode((alias.into(), kind), value),
                &mut self.group.records,
            );
            self.group.contents.push(Content::Values(alias, master.version));
            if nth + 1 == members.len() || self.group.records.len() > MAX_GROUP_BYTES {
                let (packet, in_transfer) = self.add_group();
                self.deltas.finish(if in_transfer {
                    Delivery::Fragments(packet)
                } else {
                    Delivery::Packet(packet)
                });
                for &alias in &members[first..=nth] {
                    let pair = pairs[alias as usize].as_mut().expect("it was just written");
                    pair.mark_sent(pair.master(masters), packet, in_transfer, self.is_inspected);
                    self.note_motion(pair, alias, masters);
                }
                first = nth + 1;
            }
        }
    }
}
