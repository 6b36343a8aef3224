//! One viewer and one entity: whether the bounds call for an update.

use std::{sync::Arc, time::Duration};

use super::{PairStatus, Round};
use crate::{
    NetId, Stamp, ViewerId,
    masters::{FirstChange, Master, Row},
    snapshot::Snapshot,
    zones::{Bounds, Staleness},
};

pub(super) struct Pair {
    pub row: Row,
    pub id: NetId,
    pub alias: u32,
    pub bounds: Bounds,
    pub distance: f32,
    /// The stamp of the latest snapshot known to have arrived.
    pub acked: Option<Stamp>,
    /// The first packet that could carry this pair; earlier ones belong to an earlier stay.
    pub since_packet: u64,
    pub last_packet: u64,
    /// The last commit that wrote to this entity.
    pub after_commit: u64,
    /// The viewer may hold a replica, so it must be told when the entity leaves.
    pub announced: bool,
    /// Due whatever the bounds say.
    pub forced: bool,
    /// A large record is on its way, and the next waits for it.
    pub in_bulk: bool,
    /// For how many rounds it has been due without fitting.
    pub rounds_deferred: u32,
    sent: Option<Arc<Snapshot>>,
    behind_since: Option<FirstChange>,
}

/// What separates the snapshot that a viewer was sent from the master's.
#[derive(Default)]
struct Difference {
    /// A component came or went, or the entity teleported. No bound measures those.
    structural: bool,
    divergence: f32,
    /// When the stale component that has been quiet longest last changed. `None` if none is stale.
    quiet_since: Option<Duration>,
}

impl Difference {
    fn between(sent: &Snapshot, current: &Snapshot, viewer: ViewerId, now: Duration) -> Self {
        let mut difference = Self::default();
        for slot in current.slots.iter().filter(|slot| slot.stamp > sent.stamp) {
            let held = sent.slot(slot.kind).and_then(|slot| slot.value_for(viewer));
            match (slot.value_for(viewer), held) {
                (None, None) => continue,
                (Some(value), Some(held)) => {
                    difference.divergence = difference.divergence.max(value.divergence(held, now));
                    let segments = value.segment().zip(held.segment());
                    difference.structural |= segments.is_some_and(|(a, b)| a.teleported_since(b));
                }
                _ => difference.structural = true,
            }
            let since = difference.quiet_since.get_or_insert(slot.changed_at);
            *since = slot.changed_at.min(*since);
        }
        difference
    }

    fn staleness(&self, first: FirstChange, master: &Master, now: Duration) -> Staleness {
        let missed = master.changed_ticks - first.changed_ticks_before;
        Staleness {
            time: now.saturating_sub(first.time),
            sequence: missed.try_into().unwrap_or(u32::MAX),
            value: self.divergence,
        }
    }
}

impl Pair {
    pub fn new(row: Row, id: NetId, alias: u32, since_packet: u64) -> Self {
        Self {
            row,
            id,
            alias,
            bounds: Bounds::EVERY_CHANGE,
            distance: 0.0,
            acked: None,
            since_packet,
            last_packet: since_packet,
            after_commit: 0,
            announced: false,
            forced: true,
            in_bulk: false,
            rounds_deferred: 0,
            sent: None,
            behind_since: None,
        }
    }

    /// Must be asked in every round, since it also notes when the pair fell behind.
    pub fn update_due(&mut self, master: &Master, viewer: ViewerId, round: &Round) -> bool {
        let Some(sent) = self.sent.as_ref().filter(|sent| !Arc::ptr_eq(sent, &master.snapshot))
        else {
            return self.forced;
        };
        let difference = Difference::between(sent, &master.snapshot, viewer, round.now);
        let Some(quiet_since) = difference.quiet_since else {
            self.behind_since = None;
            return self.forced;
        };
        let first = *self.behind_since.get_or_insert(master.first_change);
        let staleness = difference.staleness(first, master, round.now);
        let Bounds { time, sequence, value } = self.bounds;
        let out_of_time = match time {
            // Waiting for the next round would pass the bound.
            Some(limit) => staleness.time.saturating_add(round.interval) >= limit,
            None => round.now.saturating_sub(quiet_since) >= round.settle,
        };
        self.forced
            || difference.structural
            || self.bounds == Bounds::EVERY_CHANGE
            || out_of_time
            || sequence.is_some_and(|limit| staleness.sequence > limit)
            || value.is_some_and(|limit| staleness.value > limit)
    }

    pub fn mark_sent(&mut self, master: &Master, packet: u64) {
        self.sent = Some(master.snapshot.clone());
        self.behind_since = None;
        self.last_packet = packet;
        self.announced = true;
        self.forced = false;
        self.rounds_deferred = 0;
    }

    pub fn status(&self, master: &Master, viewer: ViewerId, now: Duration) -> Option<PairStatus> {
        let sent = self.sent.as_ref()?;
        let difference = Difference::between(sent, &master.snapshot, viewer, now);
        let staleness = self.behind_since.map(|first| difference.staleness(first, master, now));
        let segment = sent.values().find_map(|(_, value)| value.segment());
        Some(PairStatus {
            id: self.id,
            bounds: self.bounds,
            staleness: staleness.unwrap_or_default(),
            sent_segment: segment.copied(),
        })
    }
}
