//! Sends each snapshot as its difference from the last one that the client has acknowledged.
//!
//! None is ever sent again. Whichever arrives next gives the client the whole state.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use super::snapshot::{MAX_STATE_BYTES, Snapshot};
use crate::{
    budget::DATAGRAM_OVERHEAD,
    congestion::SharedCongestion,
    wire::{
        MAX_MESSAGE_BYTES, Malformed,
        fragment::{self, Position, Reassembler},
    },
};

const TAG: u8 = 9;
const FRAGMENT_TAG: u8 = 10;
/// The first bytes of a snapshot and of a fragment of one.
pub const TAGS: [u8; 2] = [TAG, FRAGMENT_TAG];

/// A sender gives up a baseline after this many later snapshots. A receiver keeps twice as many.
const MAX_UNACKNOWLEDGED: usize = 64;
/// The fragments of a snapshot are given up when one that is this many ticks later comes.
const FRAGMENT_LIFE: u64 = 8;
/// The time between snapshots for a client that has stopped acknowledging, and the longest on a congested link.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
/// The share of a congested link that snapshots may take.
const CONGESTED_SHARE: f64 = 0.6;

struct Sent {
    snapshot: Snapshot,
    time: Duration,
    bytes: usize,
}

/// The server's end of one client's snapshots.
pub struct SnapshotSender {
    congestion: SharedCongestion,
    baseline: Option<Snapshot>,
    /// Oldest first.
    unacknowledged: VecDeque<Sent>,
    not_before: Duration,
}

impl SnapshotSender {
    /// A sender that slows down when its connection's `congestion` controller says so.
    pub fn new(congestion: SharedCongestion) -> Self {
        Self {
            congestion,
            baseline: None,
            unacknowledged: VecDeque::new(),
            not_before: Duration::ZERO,
        }
    }

    /// The last snapshot sent.
    pub fn last(&self) -> Option<&Snapshot> {
        self.unacknowledged.back().map(|sent| &sent.snapshot).or(self.baseline.as_ref())
    }

    /// The tick of the latest snapshot that the client is known to have.
    pub fn acknowledged(&self) -> Option<u64> {
        self.baseline.as_ref().map(|baseline| baseline.tick)
    }

    /// The smoothed round trip of its connection.
    pub fn round_trip(&self) -> Duration {
        self.congestion.lock().round_trip().unwrap_or_default()
    }

    /// Whether the link has room for a snapshot. `now` is real time.
    pub fn is_ready(&self, now: Duration) -> bool {
        now >= self.not_before
    }

    /// Gives `send` the messages for `snapshot`, each of which fits a datagram.
    pub fn send(&mut self, snapshot: Snapshot, now: Duration, mut send: impl FnMut(&[u8])) {
        let mut message = vec![TAG];
        let baseline = self.baseline.as_ref().filter(|baseline| baseline.tick < snapshot.tick);
        snapshot.put(&mut message, baseline);
        if message.len() <= MAX_MESSAGE_BYTES {
            send(&message);
        } else {
            let oldest_unfinished = snapshot.tick.saturating_sub(FRAGMENT_LIFE);
            for index in 0..fragment::count_numbered(&message[1..]) {
                let mut piece = vec![FRAGMENT_TAG];
                let position = Position { message: snapshot.tick, oldest_unfinished, index };
                fragment::put_numbered(&mut piece, &message[1..], position);
                send(&piece);
            }
        }

        let bytes = message.len() + DATAGRAM_OVERHEAD;
        let mut wait = match self.congestion.lock().congested_rate() {
            Some(rate) => {
                Duration::from_secs_f64(bytes as f64 / (rate.max(1) as f64 * CONGESTED_SHARE))
            }
            None => Duration::ZERO,
        };
        if self.unacknowledged.len() == MAX_UNACKNOWLEDGED {
            self.unacknowledged.pop_front();
            self.baseline = None;
            wait = LONGEST_WAIT;
        }
        self.not_before = now + wait.min(LONGEST_WAIT);
        self.unacknowledged.push_back(Sent { snapshot, time: now, bytes });
    }

    /// Takes the client's word that it has the snapshot of `tick`. One that is not in flight is ignored.
    pub fn handle_ack(&mut self, tick: u64, now: Duration) {
        let Some(place) = self.unacknowledged.iter().position(|sent| sent.snapshot.tick == tick)
        else {
            return;
        };
        self.unacknowledged.drain(..place);
        if let Some(sent) = self.unacknowledged.pop_front() {
            let mut congestion = self.congestion.lock();
            congestion.handle_round_trip(now.saturating_sub(sent.time), now);
            congestion.handle_delivery(sent.bytes);
            self.baseline = Some(sent.snapshot);
        }
    }
}

/// The client's end of one server's snapshots.
pub struct SnapshotReceiver {
    /// By tick, those that may be named as a baseline.
    recent: BTreeMap<u64, Arc<Snapshot>>,
    reassembler: Reassembler,
}

impl Default for SnapshotReceiver {
    fn default() -> Self {
        let limit = 4 * MAX_STATE_BYTES * (FRAGMENT_LIFE as usize + 1);
        Self { recent: BTreeMap::new(), reassembler: Reassembler::new(limit) }
    }
}

impl SnapshotReceiver {
    /// Takes a message, with its tag. Returns the snapshot that it completes, if that is not a duplicate.
    pub fn handle(&mut self, message: &[u8]) -> Result<Option<Arc<Snapshot>>, Malformed> {
        let joined;
        let bytes = match message.split_first() {
            Some((&FRAGMENT_TAG, piece)) => {
                let Some(whole) = self.reassembler.push(piece)? else { return Ok(None) };
                joined = whole;
                &joined[..]
            }
            Some((&TAG, bytes)) => bytes,
            _ => return Err(Malformed("not a snapshot")),
        };
        let snapshot = Snapshot::read(bytes, |tick| self.recent.get(&tick).map(Arc::as_ref))?;
        let Some(snapshot) = snapshot.filter(|snapshot| !self.recent.contains_key(&snapshot.tick))
        else {
            return Ok(None);
        };
        let snapshot = Arc::new(snapshot);
        self.recent.insert(snapshot.tick, snapshot.clone());
        if self.recent.len() > 2 * MAX_UNACKNOWLEDGED {
            self.recent.pop_first();
        }
        Ok(Some(snapshot))
    }

    /// The latest snapshot, which is the one to acknowledge.
    pub fn newest(&self) -> Option<&Arc<Snapshot>> {
        self.recent.values().next_back()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Kind, NetId,
        tick::snapshot::{Entry, Mode, State},
    };

    fn snapshot(tick: u64, entities: u64) -> Snapshot {
        let entry = |id| {
            let mut state = State::default();
            state.push(Kind(0), &[if id == 1 { tick as u8 } else { 0 }; 40]);
            Entry {
                id: NetId(id),
                mode: Mode::Predicted,
                teleports: 0,
                despawned_at: None,
                state: Arc::new(state),
            }
        };
        let entries = (1..=entities).map(entry).collect();
        Snapshot { tick, timestep: Duration::from_millis(16), input: None, entries }
    }

    #[test]
    fn a_large_snapshot_goes_in_fragments_and_then_only_its_changes_do() {
        let mut sender = SnapshotSender::new(SharedCongestion::default());
        let mut receiver = SnapshotReceiver::default();
        let mut messages = Vec::new();
        sender.send(snapshot(1, 100), Duration::ZERO, |message| messages.push(message.to_vec()));
        assert_eq!(messages.len(), 5);
        let arrived = Vec::from_iter(
            messages.iter().rev().filter_map(|message| receiver.handle(message).unwrap()),
        );
        assert_eq!(arrived, [Arc::new(snapshot(1, 100))]);

        sender.handle_ack(1, Duration::ZERO);
        sender.send(snapshot(2, 100), Duration::ZERO, |_lost| {});
        messages.clear();
        sender.send(snapshot(3, 100), Duration::ZERO, |message| messages.push(message.to_vec()));
        assert!(messages.len() == 1 && messages[0].len() < 60);
        assert_eq!(receiver.handle(&messages[0]), Ok(Some(Arc::new(snapshot(3, 100)))));
        assert_eq!(receiver.handle(&messages[0]), Ok(None));
    }

    #[test]
    fn a_client_that_acknowledges_nothing_is_sent_little_and_costs_bounded_memory() {
        let mut sender = SnapshotSender::new(SharedCongestion::default());
        let mut sent = 0;
        for tick in 0..1_000 {
            let now = Duration::from_millis(10 * tick);
            if sender.is_ready(now) {
                sender.send(snapshot(tick, 1), now, |_| sent += 1);
            }
        }
        assert_eq!(sender.unacknowledged.len(), MAX_UNACKNOWLEDGED);
        assert!(sent < 110, "{sent}");
    }
}
