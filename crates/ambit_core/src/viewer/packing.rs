//! Packs a round's removals and due updates into packets.

use std::time::Duration;

use super::{
    Outgoing, Viewer,
    flights::{Cargo, Flights},
};
use crate::{
    Stamp,
    masters::Masters,
    wire::{MAX_MESSAGE_BYTES, state},
};

/// The most datagrams for one viewer in one round: about 150 KB, which a default socket buffer
/// holds. What does not fit stays due.
const MAX_DATAGRAMS: usize = 128;
/// No further large entity is sent while this many bytes of them are unacknowledged.
const BULK_WINDOW: usize = 256 << 10;
/// Below this many due updates their order is not worth a sort: even the largest all fit.
const SORT_ABOVE: usize = MAX_DATAGRAMS;

struct Packer<'a> {
    flights: &'a mut Flights,
    outgoing: &'a mut Vec<Outgoing>,
    stamp: Stamp,
    now: Duration,
    /// The sequence number of the datagram being filled, and its place in `outgoing`.
    open: Option<(u64, usize)>,
    datagrams: usize,
}

fn needs_bulk(record: &[u8]) -> bool {
    record.len() + state::MAX_HEADER_BYTES > MAX_MESSAGE_BYTES
}

impl Packer<'_> {
    /// Returns the sequence number of the packet that took the record, if one had room.
    fn add(&mut self, record: &[u8], cargo: Cargo) -> Option<u64> {
        let sequence =
            if needs_bulk(record) { self.add_bulk(record) } else { self.add_small(record) }?;
        self.flights.load(sequence, cargo);
        Some(sequence)
    }

    fn add_bulk(&mut self, record: &[u8]) -> Option<u64> {
        (self.flights.bulk_bytes < BULK_WINDOW).then(|| {
            let sequence = self.flights.open(self.now, record.len());
            self.outgoing.push(Outgoing::Bulk(self.packet(sequence, record)));
            sequence
        })
    }

    fn add_small(&mut self, record: &[u8]) -> Option<u64> {
        if let Some((sequence, at)) = self.open
            && let Outgoing::Datagram(packet) = &mut self.outgoing[at]
            && packet.len() + record.len() <= MAX_MESSAGE_BYTES
        {
            packet.extend_from_slice(record);
            return Some(sequence);
        }
        (self.datagrams < MAX_DATAGRAMS).then(|| {
            let sequence = self.flights.open(self.now, 0);
            self.datagrams += 1;
            self.open = Some((sequence, self.outgoing.len()));
            self.outgoing.push(Outgoing::Datagram(self.packet(sequence, record)));
            sequence
        })
    }

    fn packet(&self, sequence: u64, record: &[u8]) -> Vec<u8> {
        let mut packet = Vec::with_capacity(128);
        state::put_header(&mut packet, sequence, self.stamp);
        packet.extend_from_slice(record);
        packet
    }
}

impl Viewer {
    pub(super) fn pack(&mut self, masters: &Masters, now: Duration) {
        let mut packer = Packer {
            flights: &mut self.flights,
            outgoing: &mut self.outgoing,
            stamp: masters.stamp(),
            now,
            open: None,
            datagrams: 0,
        };
        let mut record = Vec::new();
        for (&id, leaving) in self.leaving.iter_mut().filter(|(_, l)| l.last_packet.is_none()) {
            record.clear();
            state::put_leave(&mut record, leaving.alias);
            leaving.last_packet = packer.add(&record, Cargo::Leave(id));
        }

        if self.due.len() > SORT_ABOVE || self.deferred > 0 {
            // Whatever has waited longest goes first, so nothing starves; then the nearest.
            self.due.sort_unstable_by(|&a, &b| {
                let (a, b) = (&self.pairs[a], &self.pairs[b]);
                b.rounds_deferred.cmp(&a.rounds_deferred).then(a.distance.total_cmp(&b.distance))
            });
        }
        self.deferred = 0;
        for &at in &self.due {
            let pair = &mut self.pairs[at];
            let master = masters.get(pair.row).expect("pairs were just matched with masters");
            let packet = (!pair.in_bulk).then(|| {
                let values = master.snapshot.slots.iter().filter_map(|slot| {
                    let bytes = slot.value_for(self.id).map(|value| value.bytes.as_slice());
                    let wanted = pair.acked.map_or(bytes.is_some(), |acked| slot.stamp > acked);
                    wanted.then_some((slot.kind, bytes))
                });
                let entering = pair.acked.is_none().then_some(pair.id);
                let after_commit = Some(pair.after_commit).filter(|&n| n > self.commits_acked);
                record.clear();
                state::put_values(&mut record, pair.alias, entering, after_commit, values);
                packer.add(&record, Cargo::Values(pair.row, master.snapshot.stamp))
            });
            if let Some(packet) = packet.flatten() {
                pair.mark_sent(master, packet);
                pair.in_bulk = needs_bulk(&record);
            } else {
                pair.rounds_deferred = pair.rounds_deferred.saturating_add(1);
                self.deferred += 1;
            }
        }
    }
}
