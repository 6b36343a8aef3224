//! State packets too large for a datagram, sent in fragments until each has arrived.

use std::collections::{BTreeMap, BTreeSet};

use super::content::Content;
use crate::wire::{
    MAX_MESSAGE_BYTES,
    fragment::{self, FRAGMENT_BYTES, Position},
    state,
};

/// No transfer starts while this much is unfinished, which bounds the memory at both ends.
const MAX_OPEN_BYTES: usize = 4 << 20;

struct Transfer {
    packet: Vec<u8>,
    contents: Vec<Content>,
    unacknowledged: BTreeSet<u32>,
}

#[derive(Default)]
pub(super) struct Transfers {
    /// By the packet's sequence number.
    open: BTreeMap<u64, Transfer>,
    /// The fragments that are not in flight, oldest transfer first.
    to_send: BTreeSet<(u64, u32)>,
    open_bytes: usize,
    /// For how many rounds a fragment has waited, and none has gone.
    pub rounds_stalled: u32,
    /// How many more bytes updates have lately had than fragments.
    credit: i64,
}

impl Transfers {
    /// Whether to start another, when a round can send `room` bytes. Starting late keeps what is
    /// sent fresh, and lets the nearest go first.
    pub fn can_start(&self, room: usize) -> bool {
        self.open_bytes < MAX_OPEN_BYTES && self.to_send.len() * FRAGMENT_BYTES < room
    }

    /// How many fragments wait to be sent.
    pub fn waiting(&self) -> usize {
        self.to_send.len()
    }

    /// Whether fragments go before a round's updates. One can overdraw a small budget for several
    /// rounds, so the two take turns by the bytes that each has had.
    pub fn goes_first(&self) -> bool {
        self.credit > 0
    }

    /// Counts what a round has spent on each.
    pub fn count_turn(&mut self, updates: usize, fragments: usize) {
        let most = FRAGMENT_BYTES as i64;
        self.credit = (self.credit + updates as i64 - fragments as i64).clamp(-most, 4 * most);
    }

    pub fn start(&mut self, sequence: u64, packet: Vec<u8>, contents: Vec<Content>) {
        let indices = 0..fragment::count_numbered(&packet);
        self.to_send.extend(indices.clone().map(|index| (sequence, index)));
        self.open_bytes += packet.len();
        self.open
            .insert(sequence, Transfer { packet, contents, unacknowledged: indices.collect() });
    }

    /// The next fragment, as a datagram with this sequence number.
    pub fn next_fragment(&mut self, sequence: u64) -> Option<(Vec<u8>, Content)> {
        let (whole, index) = self.to_send.pop_first()?;
        self.rounds_stalled = 0;
        let oldest_unfinished = *self.open.keys().next()?;
        let position = Position { message: whole, oldest_unfinished, index };
        let mut datagram = Vec::with_capacity(MAX_MESSAGE_BYTES);
        state::put_fragment_header(&mut datagram, sequence);
        fragment::put_numbered(&mut datagram, &self.open[&whole].packet, position);
        Some((datagram, Content::Fragment(whole, index)))
    }

    pub fn handle_loss(&mut self, whole: u64, index: u32) {
        if self.open.get(&whole).is_some_and(|transfer| transfer.unacknowledged.contains(&index)) {
            self.to_send.insert((whole, index));
        }
    }

    /// Returns the packet's contents if this was its last fragment to arrive.
    pub fn handle_ack(&mut self, whole: u64, index: u32) -> Option<Vec<Content>> {
        self.to_send.remove(&(whole, index));
        let unacknowledged = &mut self.open.get_mut(&whole)?.unacknowledged;
        unacknowledged.remove(&index);
        if !unacknowledged.is_empty() {
            return None;
        }
        let transfer = self.open.remove(&whole)?;
        self.open_bytes -= transfer.packet.len();
        Some(transfer.contents)
    }
}
