//! One viewer and one entity: whether the bounds call for an update.

use std::{sync::Arc, time::Duration};

use super::{PairStatus, Round, interest::Sighting};
use crate::{
    Kind, NetId, Stamp, ViewerId,
    masters::{FirstChange, Master, Masters, Row},
    snapshot::{Lens, Snapshot},
    zones::{Bounds, Service, Staleness},
};

pub(super) struct Pair {
    pub row: Row,
    pub id: NetId,
    pub bounds: Bounds,
    pub service: Service,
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
    /// The innermost zone that holds it. The lens keeps an inner one out to the margin.
    zone: u8,
    sent: Option<Arc<Snapshot>>,
    behind_since: Option<FirstChange>,
}

/// How a pair stands against its bounds.
pub(super) enum Verdict {
    /// Until the master changes.
    Current,
    /// It is behind, but not due for this long, unless by a change that no bound measures.
    CanWait(Duration),
    Due,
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
    /// The divergence is worked out only if there is a time to measure it at.
    fn between(sent: &Snapshot, current: &Snapshot, lens: Lens, at: Option<Duration>) -> Self {
        let mut difference = Self::default();
        for slot in current.slots.iter().filter(|slot| slot.stamp > sent.stamp) {
            let held = sent.slot(slot.kind).and_then(|slot| slot.value_for(lens));
            match (slot.value_for(lens), held) {
                (None, None) => continue,
                (Some(value), Some(held)) => {
                    let divergence = at.map_or(0.0, |at| value.divergence(held, at));
                    difference.divergence = difference.divergence.max(divergence);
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
    pub fn new(viewer: ViewerId, row: Row, id: NetId, since_packet: u64) -> Self {
        Self {
            row,
            id,
            bounds: Bounds::EVERY_CHANGE,
            service: Service::AT_ONCE,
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
            zone: 0,
            sent: None,
            behind_since: None,
        }
    }

    /// Its master, during a round.
    pub fn master<'a>(&self, masters: &'a Masters) -> &'a Master {
        masters.get(self.row).expect("a master's removal stirs it, and so ends its pairs")
    }

    pub fn root(&self) -> Row {
        self.family.map_or(self.row, |(root, _)| root)
    }

    /// The index of its zone, which is 0 if distance does not matter to it.
    pub fn zone(&self) -> usize {
        if self.zone == u8::MAX { 0 } else { self.zone.into() }
    }

    /// Takes a new sighting.
    pub fn observe(&mut self, sighting: &Sighting, master: &Master, next_packet: u64) {
        (self.bounds, self.service, self.family) =
            (sighting.bounds, sighting.service, sighting.family);
        (self.settles, self.zone) = (sighting.settles, sighting.zone);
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
    ) -> impl Iterator<Item = (Kind, Option<&'a [u8]>)> + use<'a> {
        let (lens, acked) = (self.lens, self.acked);
        master.snapshot.slots.iter().filter_map(move |slot| {
            let bytes = slot.value_for(lens).map(|value| value.bytes.as_slice());
            let wanted =
                acked.map_or(bytes.is_some(), |acked| slot.stamp > acked && slot.concerns(lens));
            wanted.then_some((slot.kind, bytes))
        })
    }

    /// The size of that record, within a few bytes.
    pub fn record_bytes(&self, master: &Master) -> usize {
        let values = self.values(master).map(|(_, bytes)| 1 + bytes.map_or(0, <[u8]>::len));
        values.sum::<usize>() + if self.acked.is_none() { 4 } else { 1 }
    }

    /// Must be asked in the round after a current pair's master changes, to note when it fell behind.
    pub fn judge(&mut self, master: &Master, round: &Round) -> Verdict {
        let unless_forced = |forced, verdict| if forced { Verdict::Due } else { verdict };
        let Some(sent) = self.sent.as_ref().filter(|sent| !Arc::ptr_eq(sent, &master.snapshot))
        else {
            return unless_forced(self.forced, Verdict::Current);
        };
        let Bounds { time, sequence, value } = self.bounds;
        let difference =
            Difference::between(sent, &master.snapshot, self.lens, value.map(|_| round.now));
        let Some(quiet_since) = difference.quiet_since else {
            (self.behind_since, self.rounds_deferred) = (None, 0);
            return unless_forced(self.forced, Verdict::Current);
        };
        let first = *self.behind_since.get_or_insert(master.first_change);
        let staleness = difference.staleness(first, master, round.now);
        // It is due in the last round before the bound would be passed.
        let time_left =
            time.map(|limit| limit.saturating_sub(staleness.time.saturating_add(round.interval)));
        let settled = self.settles && round.now.saturating_sub(quiet_since) >= round.settle;
        let is_due = self.forced
            || self.rounds_deferred > 0
            || difference.structural
            || self.bounds == Bounds::EVERY_CHANGE
            || time_left == Some(Duration::ZERO)
            || settled
            || sequence.is_some_and(|limit| staleness.sequence > limit)
            || value.is_some_and(|limit| staleness.value > limit);
        // Only the time bound says in advance when it will be due.
        let is_timed_only = !self.settles && sequence.is_none() && value.is_none();
        unless_forced(
            is_due,
            Verdict::CanWait(time_left.filter(|_| is_timed_only).unwrap_or_default()),
        )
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
    }

    fn holds(&self, kind: Kind) -> bool {
        self.sent.as_ref().and_then(|sent| sent.slot(kind)).is_some_and(|slot| slot.value.is_some())
    }

    pub fn status(&self, master: &Master, now: Duration) -> Option<PairStatus> {
        let sent = self.sent.as_ref()?;
        let difference = Difference::between(sent, &master.snapshot, self.lens, Some(now));
        let staleness = self.behind_since.map(|first| difference.staleness(first, master, now));
        let segment = sent.values().find_map(|(_, value)| value.segment());
        Some(PairStatus {
            id: self.id,
            bounds: self.bounds,
            zone: self.zone(),
            staleness: staleness.unwrap_or_default(),
            sent_segment: segment.copied(),
        })
    }
}
