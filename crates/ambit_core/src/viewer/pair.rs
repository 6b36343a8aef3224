//! One viewer and one entity: whether the bounds call for an update.

use std::{sync::Arc, time::Duration};

use super::{PairStatus, Round, interest::Sighting};
use crate::{
    Kind, NetId, Stamp, ViewerId,
    masters::{FirstChange, Master, Row},
    snapshot::{Lens, Snapshot},
    zones::{Bounds, Staleness},
};

pub(super) struct Pair {
    pub row: Row,
    pub id: NetId,
    pub alias: u32,
    pub bounds: Bounds,
    pub distance: f32,
    pub lens: Lens,
    /// For a member of a hierarchy, its root and how far below that it is.
    pub family: Option<(Row, u16)>,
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
    /// Its last record is not worth sending again.
    pub expendable: bool,
    /// This round has found it due, and has not sent it yet.
    pub due: bool,
    /// A large record is on its way, and the next waits for it.
    pub in_transfer: bool,
    /// For how many rounds it has been due without fitting.
    pub rounds_deferred: u32,
    settles: bool,
    sent: Option<Arc<Snapshot>>,
    behind_since: Option<FirstChange>,
}

/// What separates the snapshot that a viewer was sent from the master's.
#[derive(Default)]
struct Difference {
    /// A component came or went, or the entity teleported or changed parents. No bound measures those.
    structural: bool,
    divergence: f32,
    /// When the stale component that has been quiet longest last changed. `None` if none is stale.
    quiet_since: Option<Duration>,
}

impl Difference {
    fn between(sent: &Snapshot, current: &Snapshot, lens: Lens, now: Duration) -> Self {
        let mut difference = Self::default();
        for slot in current.slots.iter().filter(|slot| slot.stamp > sent.stamp) {
            let held = sent.slot(slot.kind).and_then(|slot| slot.value_for(lens));
            match (slot.value_for(lens), held) {
                (None, None) => continue,
                (Some(value), Some(held)) => {
                    difference.divergence = difference.divergence.max(value.divergence(held, now));
                    difference.structural |= value.breaks_with(held);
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
    pub fn new(viewer: ViewerId, row: Row, id: NetId, alias: u32, since_packet: u64) -> Self {
        Self {
            row,
            id,
            alias,
            bounds: Bounds::EVERY_CHANGE,
            distance: 0.0,
            lens: Lens { viewer, zone: u8::MAX, controls: false },
            family: None,
            acked: None,
            since_packet,
            last_packet: 0,
            after_commit: 0,
            announced: false,
            forced: true,
            expendable: false,
            due: false,
            in_transfer: false,
            rounds_deferred: 0,
            settles: true,
            sent: None,
            behind_since: None,
        }
    }

    /// Takes this round's sighting.
    pub fn observe(&mut self, sighting: &Sighting, master: &Master, next_packet: u64) {
        (self.bounds, self.distance, self.family) =
            (sighting.bounds, sighting.distance, sighting.family);
        self.settles = sighting.settles;
        // It goes inwards at a zone's edge and outwards past the margin, so components do not flicker.
        let zone = self.lens.zone.max(sighting.zone_with_margin).min(sighting.zone);
        let lens = Lens { zone, controls: sighting.controls, ..self.lens };
        let old = std::mem::replace(&mut self.lens, lens);
        if old != lens
            && master
                .snapshot
                .slots
                .iter()
                .any(|slot| old.admits(slot.audience) != lens.admits(slot.audience))
        {
            // What has come into sight need not have changed, so only a whole record will do.
            (self.acked, self.since_packet, self.forced) = (None, next_packet, true);
        }
    }

    /// What its next record carries.
    pub fn values<'a>(
        &self,
        master: &'a Master,
    ) -> impl Iterator<Item = (Kind, Option<&'a [u8]>)> + Clone + use<'a> {
        let (lens, acked) = (self.lens, self.acked);
        master.snapshot.slots.iter().filter_map(move |slot| {
            let bytes = slot.value_for(lens).map(|value| value.bytes.as_slice());
            let wanted =
                acked.map_or(bytes.is_some(), |acked| slot.stamp > acked && slot.concerns(lens));
            wanted.then_some((slot.kind, bytes))
        })
    }

    /// Must be asked in every round, since it also notes when the pair fell behind.
    pub fn is_due(&mut self, master: &Master, round: &Round) -> bool {
        let Some(sent) = self.sent.as_ref().filter(|sent| !Arc::ptr_eq(sent, &master.snapshot))
        else {
            return self.forced;
        };
        let difference = Difference::between(sent, &master.snapshot, self.lens, round.now);
        let Some(quiet_since) = difference.quiet_since else {
            self.behind_since = None;
            return self.forced;
        };
        let first = *self.behind_since.get_or_insert(master.first_change);
        let staleness = difference.staleness(first, master, round.now);
        let Bounds { time, sequence, value } = self.bounds;
        // Waiting for the next round would pass the bound.
        let out_of_time =
            time.is_some_and(|limit| staleness.time.saturating_add(round.interval) >= limit);
        let settled = self.settles && round.now.saturating_sub(quiet_since) >= round.settle;
        self.forced
            || difference.structural
            || self.bounds == Bounds::EVERY_CHANGE
            || out_of_time
            || settled
            || sequence.is_some_and(|limit| staleness.sequence > limit)
            || value.is_some_and(|limit| staleness.value > limit)
    }

    pub fn mark_sent(&mut self, master: &Master, packet: u64, in_transfer: bool) {
        self.in_transfer = in_transfer;
        self.due = false;
        let (slots, sent) = (&master.snapshot.slots, self.sent.as_ref().map(|sent| sent.stamp));
        let nothing_else_rides = self.acked.is_some() && (self.expendable || self.acked == sent);
        self.expendable = nothing_else_rides
            && !self.forced
            && slots
                .iter()
                .filter(|slot| Some(slot.stamp) > self.acked)
                .all(|slot| slot.expendable && self.holds(slot.kind));
        self.sent = Some(master.snapshot.clone());
        self.behind_since = None;
        self.last_packet = packet;
        self.announced = true;
        self.forced = false;
        self.rounds_deferred = 0;
    }

    fn holds(&self, kind: Kind) -> bool {
        self.sent.as_ref().and_then(|sent| sent.slot(kind)).is_some_and(|slot| slot.value.is_some())
    }

    pub fn status(&self, master: &Master, now: Duration) -> Option<PairStatus> {
        let sent = self.sent.as_ref()?;
        let difference = Difference::between(sent, &master.snapshot, self.lens, now);
        let staleness = self.behind_since.map(|first| difference.staleness(first, master, now));
        let segment = sent.values().find_map(|(_, value)| value.segment());
        Some(PairStatus {
            id: self.id,
            bounds: self.bounds,
            zone: self.lens.zone,
            staleness: staleness.unwrap_or_default(),
            sent_segment: segment.copied(),
        })
    }
}
