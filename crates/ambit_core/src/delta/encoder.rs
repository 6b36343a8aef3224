//! The sender's side of a stream: which values the receiver has, and so can be baselines.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use super::{Limits, Slot, diff::diff};
use crate::{Kind, snapshot::Value, wire::put_varint};

/// A slot's older values are forgotten, and their acknowledgements are then of no use.
const MOST_IN_FLIGHT: usize = 32;
/// About what a position and the distance to a baseline take.
const HEADER_BYTES: usize = 7;

/// How some values travel.
#[derive(Clone, Copy)]
pub(crate) enum Delivery {
    /// Reliably, and before anything that is encoded later.
    Ordered,
    /// In the packet with this sequence number, which the receiver drops if it no longer has a baseline.
    Packet(u64),
    /// The same, in fragments. Those are acknowledged one by one, so the packet must stay readable however late it is.
    Fragments(u64),
}

#[derive(Clone)]
struct Sent {
    position: u64,
    value: Arc<Value>,
}

/// The delta of a value, kept from when its size is asked until it is sent.
struct Prepared {
    baseline: u64,
    value: Arc<Value>,
    delta: Option<Vec<u8>>,
}

#[derive(Default)]
struct History {
    baseline: Option<Sent>,
    /// With their packets, oldest first.
    in_flight: VecDeque<(u64, Sent)>,
    prepared: Option<Prepared>,
}

/// A delta in a packet that is being sent in fragments.
struct Unfinished {
    packet: u64,
    slot: Slot,
    baseline: u64,
}

pub(crate) struct Encoder {
    limits: Limits,
    slots: BTreeMap<Slot, History>,
    next_position: u64,
    swept_at: u64,
    /// What has been encoded since the last [`finish`](Self::finish), with the position of any baseline.
    staged: Vec<(Slot, Sent, Option<u64>)>,
    unfinished: Vec<Unfinished>,
}

impl Encoder {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            slots: BTreeMap::new(),
            next_position: 0,
            swept_at: 0,
            staged: Vec::new(),
            unfinished: Vec::new(),
        }
    }

    /// Whether the receiver could take this value without forgetting a baseline that an unfinished packet needs.
    fn can_encode(&self, slot: Slot) -> bool {
        self.unfinished.iter().all(|unfinished| {
            unfinished.slot != slot
                && self.next_position <= unfinished.baseline + self.limits.window
        })
    }

    fn oldest_usable(&self) -> u64 {
        self.next_position.saturating_sub(self.limits.window / 2)
    }

    /// The baseline's position and the delta, if there is one worth sending.
    fn prepare(&mut self, slot: Slot, value: &Arc<Value>) -> Option<(u64, &[u8])> {
        let oldest = self.oldest_usable();
        let History { baseline, prepared, .. } = self.slots.get_mut(&slot)?;
        let baseline = baseline.as_ref().filter(|baseline| baseline.position >= oldest)?;
        prepared
            .take_if(|old| old.baseline != baseline.position || !Arc::ptr_eq(&old.value, value));
        let prepared = prepared.get_or_insert_with(|| Prepared {
            baseline: baseline.position,
            value: value.clone(),
            delta: diff(&baseline.value.bytes, &value.bytes),
        });
        Some((baseline.position, prepared.delta.as_deref()?))
    }

    /// What [`encode`](Self::encode) would make of a large value now, within a few bytes.
    pub fn size(&mut self, slot: Slot, value: &Arc<Value>) -> usize {
        let delta = if self.can_encode(slot) { self.prepare(slot, value) } else { None };
        HEADER_BYTES + delta.map_or(value.bytes.len(), |(_, delta)| delta.len())
    }

    /// The coded form of a large value, or `None` if it must go outside the stream for now.
    pub fn encode(&mut self, slot: Slot, value: &Arc<Value>) -> Option<Vec<u8>> {
        if !self.can_encode(slot) {
            return None;
        }
        let (position, is_ordered, mut out) =
            (self.next_position, self.limits.is_ordered, Vec::new());
        let (baseline, body) = self.prepare(slot, value).unzip();
        if is_ordered {
            out.push(baseline.is_some().into());
        } else {
            put_varint(&mut out, position);
            put_varint(&mut out, baseline.map_or(0, |baseline| position - baseline));
        }
        out.extend_from_slice(body.unwrap_or(&value.bytes));
        self.next_position += value.bytes.len() as u64;
        self.staged.push((slot, Sent { position, value: value.clone() }, baseline));
        Some(out)
    }

    /// Says how the values that have just been encoded travel.
    #[inline]
    pub fn finish(&mut self, delivery: Delivery) {
        if !self.staged.is_empty() {
            self.record_staged(delivery);
        }
    }

    fn record_staged(&mut self, delivery: Delivery) {
        for (slot, sent, baseline) in self.staged.drain(..) {
            let history = self.slots.entry(slot).or_default();
            history.prepared = None;
            let (Delivery::Packet(packet) | Delivery::Fragments(packet)) = delivery else {
                history.baseline = Some(sent);
                continue;
            };
            if history.in_flight.len() == MOST_IN_FLIGHT {
                history.in_flight.pop_front();
            }
            history.in_flight.push_back((packet, sent));
            if let (Delivery::Fragments(_), Some(baseline)) = (delivery, baseline) {
                self.unfinished.push(Unfinished { packet, slot, baseline });
            }
        }
        if self.next_position - self.swept_at > self.limits.window / 8 {
            self.sweep();
        }
    }

    fn sweep(&mut self) {
        self.swept_at = self.next_position;
        let oldest = self.oldest_usable();
        self.slots.retain(|_, history| {
            history.baseline.take_if(|baseline| baseline.position < oldest);
            history.in_flight.retain(|(_, sent)| sent.position >= oldest);
            history.baseline.is_some() || !history.in_flight.is_empty()
        });
    }

    /// Notes that the values which `packet` had in the slots of `owner` have arrived.
    #[inline]
    pub fn acknowledge(&mut self, owner: u64, packet: u64) {
        if self.next_position == 0 {
            return;
        }
        self.unfinished.retain(|unfinished| unfinished.packet != packet);
        for (_, history) in self.slots.range_mut((owner, Kind(0))..=(owner, Kind(u16::MAX))) {
            if let Some(nth) = history.in_flight.iter().position(|(sent_in, _)| *sent_in == packet)
            {
                history.baseline =
                    history.in_flight.drain(..=nth).next_back().map(|(_, sent)| sent);
            }
        }
    }

    /// The bytes of all the values that it holds.
    #[cfg(test)]
    pub(super) fn held_bytes(&self) -> usize {
        let all = self.slots.values().flat_map(|history| {
            history.baseline.iter().chain(history.in_flight.iter().map(|(_, sent)| sent))
        });
        all.map(|sent| sent.value.bytes.len()).sum()
    }
}
