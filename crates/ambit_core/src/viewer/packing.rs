//! Packs a round's removals and its chosen updates into packets.

use std::time::Duration;

use super::{
    Round, Viewer, content::Content, jobs::FRAGMENT, pair::Pair, replicas::Replicas,
    sent_packets::SentPackets, watch::Lists,
};
use crate::{
    Stamp,
    budget::DATAGRAM_OVERHEAD,
    masters::{Masters, Row},
    schedule::Job,
    wire::{MAX_ENTITY_BYTES, MAX_MESSAGE_BYTES, fragment::FRAGMENT_BYTES, pile::Pile, state},
};

/// A hierarchy enters as one packet up to this size, and in parts beyond it.
pub(super) const MAX_UNIT_BYTES: usize = 2 * MAX_ENTITY_BYTES;

/// Sums over the viewers of a round.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// The masters watched, in view or near it.
    pub watched: usize,
    /// The bytes sent, with [`DATAGRAM_OVERHEAD`].
    pub bytes: usize,
    /// The updates that were due and did not fit.
    pub deferred: u64,
    /// The events delivered within their zones' latencies.
    pub delivered: u64,
    /// The events that were not.
    pub missed: u64,
    /// The viewers.
    pub viewers: u64,
    /// Those of them that have had the clarity that each of their zones asks for.
    pub consistent: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.watched += other.watched;
        self.bytes += other.bytes;
        self.deferred += other.deferred;
        self.delivered += other.delivered;
        self.missed += other.missed;
        self.viewers += other.viewers;
        self.consistent += other.consistent;
    }
}

/// What the viewers on one thread work with and write to, so that none allocates its own.
#[derive(Default)]
// Two threads that wrote to one cache line would take it from each other all the time.
#[repr(align(128))]
pub struct Desk {
    /// What [`Viewer::survey`] has offered.
    pub jobs: Vec<Job>,
    /// What [`Viewer::pack`] has made, each with the label that it was given.
    pub packets: Pile<u64>,
    /// The labels of the viewers that must now be sent an empty commit, which has been counted.
    pub barriers: Vec<u64>,
    /// What both have counted.
    pub totals: Totals,
    /// Whether a server's budget chooses among the jobs, so that no more than those may be sent.
    pub is_rationed: bool,
    pub(super) lists: Lists,
    unit: Unit,
}

/// Records that must arrive together.
#[derive(Default)]
pub(super) struct Unit {
    pub records: Vec<u8>,
    pub contents: Vec<Content>,
}

pub(super) fn is_large(records: usize) -> bool {
    records + state::MAX_HEADER_BYTES > MAX_MESSAGE_BYTES
}

pub(super) struct Packer<'a> {
    sent_packets: &'a mut SentPackets,
    packets: &'a mut Pile<u64>,
    pub unit: &'a mut Unit,
    label: u64,
    stamp: Stamp,
    now: Duration,
    room: usize,
    spent: usize,
    /// The part of `spent` that went on fragments.
    on_fragments: usize,
    pub commits_acked: u64,
    is_rationed: bool,
    is_inspected: bool,
    /// The sequence number of the datagram being filled, which is the last of `packets`.
    open: Option<u64>,
}

impl Packer<'_> {
    fn left(&self) -> usize {
        self.room.saturating_sub(self.spent)
    }

    /// Final values have first call on half the room. They are not among the jobs that a server's
    /// budget chooses from, so under one they get a datagram a round, which it counts afterwards.
    pub fn has_room_for_final_values(&self, bytes: usize) -> bool {
        let share = self.room.div_ceil(2);
        let share = if self.is_rationed { share.min(MAX_MESSAGE_BYTES) } else { share };
        self.spent < share && (!is_large(bytes) || self.sent_packets.transfers.can_start(share))
    }

    /// Empties the unit. Returns the sequence number of the packet that took it, and whether that
    /// packet goes in fragments.
    pub fn add_unit(&mut self) -> (u64, bool) {
        let length = self.unit.records.len();
        if is_large(length) {
            let (sequence, mut packet) = (self.sent_packets.take_sequence(), Vec::new());
            state::put_header(&mut packet, sequence, self.stamp);
            packet.extend(std::mem::take(&mut self.unit.records));
            self.sent_packets.transfers.start(
                sequence,
                packet,
                std::mem::take(&mut self.unit.contents),
            );
            return (sequence, true);
        }
        let sequence =
            match self.open.filter(|_| self.packets.last_len() + length <= MAX_MESSAGE_BYTES) {
                Some(sequence) => sequence,
                None => {
                    let sequence = self.sent_packets.take_sequence();
                    state::put_header(self.packets.start(self.label), sequence, self.stamp);
                    self.spent += DATAGRAM_OVERHEAD;
                    *self.open.insert(sequence)
                }
            };
        self.packets.last_mut().append(&mut self.unit.records);
        self.sent_packets.record(sequence, self.now, length, self.unit.contents.drain(..));
        self.spent += length;
        (sequence, false)
    }

    /// Sends at most `most` fragments, until only `spare` bytes of room are left. Returns how many.
    fn add_fragments(&mut self, most: usize, spare: usize) -> usize {
        let mut count = 0;
        while count < most
            && self.left() > spare
            && let sequence = self.sent_packets.next_sequence()
            && let Some((fragment, content)) = self.sent_packets.transfers.next_fragment(sequence)
        {
            self.sent_packets.take_sequence();
            self.sent_packets.record(sequence, self.now, fragment.len(), [content]);
            self.spent += fragment.len() + DATAGRAM_OVERHEAD;
            self.on_fragments += fragment.len() + DATAGRAM_OVERHEAD;
            self.packets.push(self.label, &fragment);
            (self.open, count) = (None, count + 1);
        }
        count
    }

    /// Sends these pairs together, unless they must wait for a transfer.
    fn add_pairs(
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
            let members = members.iter().map(|&alias| pair(pairs, alias));
            let bytes = members.clone().map(|pair| pair.record_bytes(pair.master(masters))).sum();
            if members.clone().any(|pair| pair.in_transfer)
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
            let after_commit =
                Some(pair.after_commit).filter(|&commit| commit > self.commits_acked);
            state::put_heading(&mut self.unit.records, alias, entering, after_commit);
            pair.put_values(master, &mut self.unit.records);
            self.unit.contents.push(Content::Values(alias, master.stamp));
            if nth + 1 == members.len() || self.unit.records.len() > MAX_UNIT_BYTES {
                let (packet, in_transfer) = self.add_unit();
                for &alias in &members[first..=nth] {
                    let pair = pairs[alias as usize].as_mut().expect("it was just written");
                    pair.mark_sent(pair.master(masters), packet, in_transfer, self.is_inspected);
                }
                first = nth + 1;
            }
        }
    }
}

/// The members of each hierarchy that has any still entering, parents first. Whenever one of them
/// is sent, all are, so that a client never has part of a hierarchy that is coming into view.
fn entering_families(replicas: &mut Replicas) -> Vec<(Row, Vec<u32>)> {
    if replicas.due.iter().all(|alias| replicas.get(*alias).family().is_none()) {
        return Vec::new();
    }
    let pairs =
        (0..).zip(&replicas.pairs).filter_map(|(alias, pair)| Some((alias, pair.as_ref()?)));
    let wanted = pairs.filter(|(_, pair)| pair.due || pair.acked.is_none());
    let mut members =
        Vec::from_iter(wanted.filter_map(|(alias, pair)| Some((pair.family()?, pair.id, alias))));
    members.sort_unstable();
    let mut families = Vec::new();
    for family in members.chunk_by(|a, b| a.0.0 == b.0.0) {
        let members: Vec<u32> = family.iter().map(|member| member.2).collect();
        if members.iter().any(|&alias| replicas.get(alias).acked.is_none()) {
            // Nor may one of them wait for a commit alone.
            let commit = members.iter().map(|&alias| replicas.get(alias).after_commit).max();
            members
                .iter()
                .for_each(|&alias| replicas.get_mut(alias).after_commit = commit.unwrap_or(0));
            families.push((family[0].0.0, members));
        }
    }
    families
}

impl Viewer {
    /// Packs the removals, and as many of `jobs` as there is room for, under `label`. They are those
    /// that [`survey`](Self::survey) offered, or some of them.
    pub fn pack(
        &mut self,
        masters: &Masters,
        round: &Round,
        jobs: &[Job],
        label: u64,
        desk: &mut Desk,
    ) {
        if self.replicas.leaves.are_owed || !jobs.is_empty() {
            self.write(masters, round, jobs, label, desk);
        }
        self.replicas.leaves.awaited.clear();
        let transfers = &mut self.replicas.sent_packets.transfers;
        transfers.rounds_stalled =
            transfers.rounds_stalled.saturating_add((transfers.waiting() > 0).into());

        let totals = &mut desk.totals;
        let mut due = std::mem::take(&mut self.replicas.due);
        for alias in due.drain(..) {
            let pair = self.replicas.get_mut(alias);
            let (events, allowed) =
                (u32::from(pair.rounds_deferred) + 1, pair.terms.rounds_allowed(round.interval));
            let is_deferred = std::mem::take(&mut pair.due);
            let (delivered, missed) = if is_deferred {
                (0, u32::from(events >= allowed))
            } else {
                (events.min(allowed), 0)
            };
            pair.rounds_deferred =
                if is_deferred { pair.rounds_deferred.saturating_add(1) } else { 0 };
            if is_deferred {
                self.watch.wake(pair.row);
            }
            self.clarity.count(pair.zone(), pair.terms.fuzziness(), delivered, missed);
            totals.deferred += u64::from(is_deferred);
            totals.delivered += u64::from(delivered);
            totals.missed += u64::from(missed);
        }
        self.replicas.due = due;
        totals.viewers += 1;
        totals.consistent += u64::from(self.clarity.is_consistent());
    }

    fn write(
        &mut self,
        masters: &Masters,
        round: &Round,
        jobs: &[Job],
        label: u64,
        desk: &mut Desk,
    ) {
        let families = entering_families(&mut self.replicas);
        let Replicas {
            pairs, leaves, sent_packets, commits_sent, commits_acked, is_inspected, ..
        } = &mut self.replicas;
        let mut packer = Packer {
            sent_packets,
            packets: &mut desk.packets,
            unit: &mut desk.unit,
            label,
            stamp: masters.stamp(),
            now: round.real_time,
            room: self.room,
            spent: 0,
            on_fragments: 0,
            commits_acked: *commits_acked,
            is_rationed: desk.is_rationed,
            is_inspected: *is_inspected,
            open: None,
        };

        if leaves.pack(&mut packer, *commits_sent + 1) {
            *commits_sent += 1;
            desk.barriers.push(label);
        }

        // In its turn a transfer has first call on half the room. It also has what updates leave.
        let mut fragments = jobs.iter().filter(|job| job.alias == FRAGMENT).count();
        if packer.sent_packets.transfers.goes_first() {
            fragments -= packer.add_fragments(fragments, self.room / 2);
        }
        for job in jobs.iter().filter(|job| job.alias != FRAGMENT) {
            let Some(pair) = pairs[job.alias as usize].as_ref().filter(|pair| pair.due) else {
                continue;
            };
            if packer.left() == 0 {
                break;
            }
            let root = pair.family().map(|(root, _)| root);
            let family = families.binary_search_by_key(&root, |family| Some(family.0)).ok();
            let members = family.map_or(std::slice::from_ref(&job.alias), |at| &families[at].1);
            let may_be_large = family.is_some() || job.bytes as usize == FRAGMENT_BYTES;
            let waiting = packer.sent_packets.transfers.waiting();
            packer.add_pairs(pairs, members, masters, may_be_large);
            let started = packer.sent_packets.transfers.waiting() - waiting;
            fragments += if desk.is_rationed { started.min(1) } else { started };
        }
        packer.add_fragments(fragments, 0);
        if packer.on_fragments > 0 || fragments > 0 {
            let on_updates = packer.spent - packer.on_fragments;
            packer.sent_packets.transfers.count_turn(on_updates, packer.on_fragments);
        }
        if packer.spent > 0 {
            packer.sent_packets.finish_round();
        }
        self.bucket.spend(packer.spent);
        desk.totals.bytes += packer.spent;
    }
}
