//! Packs a round's removals and due updates into as many packets as the window allows.

use std::{cmp::Reverse, time::Duration};

use super::{
    Round, Viewer,
    flights::{Cargo, Flights},
    pair::Pair,
};
use crate::{
    Stamp,
    masters::{Masters, Row},
    wire::{MAX_ENTITY_BYTES, MAX_MESSAGE_BYTES, state},
};

/// Under overload, updates go before entries, but in every so many rounds entries go first.
const ENTRIES_FIRST_EVERY: u64 = 4;
/// A hierarchy enters as one packet up to this size, and in parts beyond it.
const MAX_UNIT_BYTES: usize = 2 * MAX_ENTITY_BYTES;

/// Records that must arrive together.
#[derive(Default)]
struct Unit {
    records: Vec<u8>,
    cargo: Vec<Cargo>,
}

fn is_large(records: usize) -> bool {
    records + state::MAX_HEADER_BYTES > MAX_MESSAGE_BYTES
}

struct Packer<'a> {
    flights: &'a mut Flights,
    outgoing: &'a mut Vec<Vec<u8>>,
    stamp: Stamp,
    now: Duration,
    room: usize,
    /// The sequence number of the datagram being filled, and its place in `outgoing`.
    open: Option<(u64, usize)>,
}

impl Packer<'_> {
    fn has_room(&self, large: bool) -> bool {
        self.room > 0 && (!large || self.flights.transfers.can_start(self.room))
    }

    /// Empties `unit`. Returns the sequence number of the packet that took it, and whether that
    /// packet goes in fragments.
    fn add(&mut self, unit: &mut Unit) -> (u64, bool) {
        let length = unit.records.len();
        let fits = |&(_, at): &(u64, usize)| self.outgoing[at].len() + length <= MAX_MESSAGE_BYTES;
        let large = is_large(length);
        let (sequence, at) = match self.open.filter(|open| !large && fits(open)) {
            Some(open) => open,
            None => {
                let sequence = self.flights.take_sequence();
                let mut packet = Vec::with_capacity(128);
                state::put_header(&mut packet, sequence, self.stamp);
                if large {
                    packet.append(&mut unit.records);
                    self.flights.transfers.start(sequence, packet, std::mem::take(&mut unit.cargo));
                    return (sequence, true);
                }
                self.outgoing.push(packet);
                *self.open.insert((sequence, self.outgoing.len() - 1))
            }
        };
        self.outgoing[at].append(&mut unit.records);
        self.flights.load(sequence, self.now, length, &unit.cargo);
        unit.cargo.clear();
        self.room = self.room.saturating_sub(length);
        (sequence, false)
    }

    /// Sends fragments until only `spare` bytes of room are left.
    fn add_fragments(&mut self, spare: usize) {
        while self.room > spare {
            let sequence = self.flights.next_sequence();
            let Some((fragment, cargo)) = self.flights.transfers.next_fragment(sequence) else {
                return;
            };
            self.flights.take_sequence();
            self.flights.load(sequence, self.now, fragment.len(), &[cargo]);
            self.room = self.room.saturating_sub(fragment.len());
            self.outgoing.push(fragment);
        }
    }

    /// Sends these pairs together, if there is room.
    fn add_pairs(
        &mut self,
        pairs: &mut [Pair],
        members: &[usize],
        masters: &Masters,
        commits_acked: u64,
        unit: &mut Unit,
    ) {
        let master =
            |pair: &Pair| masters.get(pair.row).expect("pairs were just matched with masters");
        if self.room == 0 || members.iter().any(|&at| pairs[at].in_transfer) {
            return;
        }
        let values = members.iter().flat_map(|&at| pairs[at].values(master(&pairs[at])));
        if !self.has_room(is_large(values.map(|(_, bytes)| bytes.map_or(0, <[u8]>::len)).sum())) {
            return;
        }
        let mut first = 0;
        for (nth, &at) in members.iter().enumerate() {
            let pair = &pairs[at];
            let entering = pair.acked.is_none().then_some(pair.id);
            let after_commit = Some(pair.after_commit).filter(|&commit| commit > commits_acked);
            state::put_values(
                &mut unit.records,
                pair.alias,
                entering,
                after_commit,
                pair.values(master(pair)),
            );
            unit.cargo.push(Cargo::Values(pair.row, master(pair).snapshot.stamp));
            if nth + 1 == members.len() || unit.records.len() > MAX_UNIT_BYTES {
                let (packet, in_transfer) = self.add(unit);
                for &at in &members[first..=nth] {
                    let master = master(&pairs[at]);
                    pairs[at].mark_sent(master, packet, in_transfer);
                }
                first = nth + 1;
            }
        }
    }
}

/// The members of each hierarchy that has any still entering, parents first. Whenever one of them
/// is sent, all are, so that a client never has part of a hierarchy that is coming into view.
fn entering_families(pairs: &mut [Pair]) -> Vec<(Row, Vec<usize>)> {
    let wanted = |pair: &Pair| pair.due || pair.acked.is_none();
    let members = pairs.iter().enumerate().filter(|(_, pair)| wanted(pair));
    let mut members: Vec<_> =
        members.filter_map(|(at, pair)| Some((pair.family?, pair.id, at))).collect();
    members.sort_unstable();
    let mut families = Vec::new();
    for family in members.chunk_by(|a, b| a.0.0 == b.0.0) {
        let members: Vec<_> = family.iter().map(|member| member.2).collect();
        if members.iter().any(|&at| pairs[at].acked.is_none()) {
            // Nor may one of them wait for a commit alone.
            let commit = members.iter().map(|&at| pairs[at].after_commit).max().unwrap_or(0);
            members.iter().for_each(|&at| pairs[at].after_commit = commit);
            families.push((family[0].0.0, members));
        }
    }
    families
}

impl Viewer {
    pub(super) fn pack(&mut self, masters: &Masters, round: &Round) {
        let room = self.flights.window.room(round.now, round.interval);
        let mut packer = Packer {
            flights: &mut self.flights,
            outgoing: &mut self.outgoing,
            stamp: masters.stamp(),
            now: round.now,
            room,
            open: None,
        };
        let mut unit = Unit::default();

        // Removals are tiny and may hide a secret, so they do not wait for room.
        let mut leaves: Vec<_> =
            self.leaving.iter_mut().filter(|(_, l)| l.last_packet.is_none()).collect();
        leaves.sort_by_key(|(_, leaving)| leaving.root);
        for family in leaves.chunk_by_mut(|a, b| a.1.root == b.1.root) {
            for (id, leaving) in family.iter() {
                state::put_leave(&mut unit.records, leaving.alias);
                unit.cargo.push(Cargo::Leave(**id));
            }
            let (packet, _) = packer.add(&mut unit);
            family.iter_mut().for_each(|(_, leaving)| leaving.last_packet = Some(packet));
        }
        packer.add_fragments(room / 2);

        let entries_first = masters.rounds().is_multiple_of(ENTRIES_FIRST_EVERY);
        self.due.sort_unstable_by_key(|&at| {
            let pair = &self.pairs[at];
            let entering = pair.acked.is_none();
            // Entries go nearest first. Updates go longest waiting first, so that none starves.
            let waited = if entering { 0 } else { pair.rounds_deferred };
            (entering != entries_first, Reverse(waited), pair.distance.to_bits())
        });
        let families = entering_families(&mut self.pairs);
        for at in &self.due {
            let root = self.pairs[*at].family.map(|(root, _)| root);
            let family = families.binary_search_by_key(&root, |family| Some(family.0)).ok();
            let members = family.map_or(std::slice::from_ref(at), |family| &families[family].1);
            if self.pairs[*at].due {
                packer.add_pairs(&mut self.pairs, members, masters, self.commits_acked, &mut unit);
            }
        }
        packer.add_fragments(0);

        self.deferred = 0;
        for &at in &self.due {
            let pair = &mut self.pairs[at];
            pair.rounds_deferred = pair.rounds_deferred.saturating_add(pair.due.into());
            self.deferred += usize::from(pair.due);
        }
    }
}
