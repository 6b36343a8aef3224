//! One viewer and one entity: whether the bounds call for an update.

use std::{sync::Arc, time::Duration};

use super::{
    interest::Relevance,
    packed_bounds::{MaybeVersion, PackedBounds},
    round::RoundTimes,
    status::PairStatus,
};
use crate::{
    Kind, NetId, Version, ViewerId,
    delta::{self, Encoder},
    masters::{Changes, DISCONTINUITY, DirtyFlags, FirstChange, Master, Masters, Row, VALUE_DIRTY},
    motion::CompactSegment,
    snapshot::{Audience, Slot, Snapshot, Value, VisibilityFilter},
    wire::state,
    zones::{Bounds, Service, Staleness},
};

const NO_HIERARCHY: u8 = u8::MAX;

/// It fills two cache lines exactly.
#[repr(align(64))]
pub(super) struct Pair {
    pub row: Row,
    pub id: NetId,
    pub limits: PackedBounds,
    pub filter: VisibilityFilter,
    /// The top of its hierarchy, and how far below that it is. `NO_HIERARCHY` if it is in none.
    root: Row,
    depth: u8,
    /// The version of the latest snapshot known to have arrived.
    pub acked: MaybeVersion,
    /// The first packet that could carry this pair; earlier ones belong to an earlier stay.
    pub since_packet: u64,
    pub last_packet: u64,
    /// The last commit that wrote to this entity, other than those that [the log](super::commit_log) allows for.
    pub after_commit: u64,
    /// The viewer may hold a replica, so it must be told when the entity leaves.
    pub announced: bool,
    /// Due whatever the bounds say.
    pub forced: bool,
    /// The same, because a commit has given the viewer a value that the bounds cannot be measured from.
    pub follows_commit: bool,
    /// Its last record is not worth sending again.
    pub expendable: bool,
    /// This round has found it due, and has not sent it yet.
    pub due: bool,
    /// A large record is in flight, and the next waits for it.
    pub in_transfer: bool,
    /// For how many rounds it has been due without fitting.
    pub rounds_deferred: u16,
    /// The innermost zone that holds it. The filter keeps an inner one out to the margin.
    zone: u8,
    /// The version of the last snapshot sent.
    sent: MaybeVersion,
    /// That snapshot, only if its values are needed. Counting references to it from several threads
    /// costs more than all the rest of an update, and a snapshot that none holds is changed in place.
    sent_values: Option<Arc<Snapshot>>,
    /// It has been sent a component that only it may see, and which may go to another.
    had_private: bool,
    is_behind: bool,
    behind_since: FirstChange,
}

/// How a pair stands against its bounds.
pub(super) enum Verdict {
    /// Until the master changes.
    Current,
    /// It is behind, but not due for so many milliseconds, unless by a change that no bound measures.
    CanWait(u32, WaitsOn),
    Due,
}

/// What else could make a waiting pair due.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WaitsOn {
    /// Nothing: a time bound will, so it may as well go a little early.
    Time,
    /// Its motion may pass the value bound.
    Motion,
    /// The wait itself allows for all that could.
    Nothing,
}

/// What separates the snapshot that a viewer was sent from the master's.
#[derive(Default)]
struct Difference {
    /// A component came or went, or the entity teleported or changed parents. No bound measures those.
    structural: bool,
    divergence: f32,
    /// When the stale component that has been quiet longest last changed. `None` if none is stale.
    quiet_since: Option<u64>,
}

impl Pair {
    pub fn new(viewer: ViewerId, row: Row, id: NetId, since_packet: u64) -> Self {
        Self {
            row,
            id,
            limits: PackedBounds::new(Bounds::EVERY_CHANGE, Service::AT_ONCE, true),
            filter: VisibilityFilter { viewer, zone: u8::MAX, controls: false },
            root: row,
            depth: NO_HIERARCHY,
            acked: MaybeVersion::NONE,
            since_packet,
            last_packet: 0,
            after_commit: 0,
            announced: false,
            forced: true,
            follows_commit: false,
            expendable: false,
            due: false,
            in_transfer: false,
            rounds_deferred: 0,
            zone: 0,
            sent: MaybeVersion::NONE,
            sent_values: None,
            had_private: false,
            is_behind: false,
            behind_since: FirstChange::default(),
        }
    }

    /// Its master, during a round.
    #[inline]
    pub fn master<'a>(&self, masters: &'a Masters) -> &'a Master {
        masters.get(self.row).expect("a master's removal marks it dirty, and so ends its pairs")
    }

    pub fn root(&self) -> Row {
        self.root
    }

    /// For a member of a hierarchy, its root and how far below that it is.
    pub fn hierarchy(&self) -> Option<(Row, u8)> {
        (self.depth != NO_HIERARCHY).then_some((self.root, self.depth))
    }

    /// The index of its zone, which is 0 if distance does not matter to it.
    pub fn zone(&self) -> usize {
        if self.zone == u8::MAX { 0 } else { self.zone.into() }
    }

    /// Whether the viewer may see a component with this audience. `controls` is how things stand now.
    #[inline]
    pub fn admits(&self, audience: Audience, controls: bool) -> bool {
        VisibilityFilter { controls: controls && self.filter.controls, ..self.filter }
            .admits(audience)
    }

    /// Takes a new relevance.
    pub fn observe(&mut self, relevance: &Relevance, master: &Master, next_packet: u64) {
        self.limits = PackedBounds::new(relevance.bounds, relevance.service, relevance.settles);
        self.root = relevance.hierarchy.map_or(self.row, |(root, _)| root);
        self.depth =
            relevance.hierarchy.map_or(NO_HIERARCHY, |(_, depth)| depth.min(NO_HIERARCHY - 1));
        self.zone = relevance.zone;
        // It goes inwards at a zone's edge and outwards past the margin, so components do not flicker.
        let zone = self.filter.zone.max(relevance.zone_with_margin).min(relevance.zone);
        let filter = VisibilityFilter { zone, controls: relevance.controls, ..self.filter };
        let old = std::mem::replace(&mut self.filter, filter);
        let differs = |slot: &Slot| old.admits(slot.audience) != filter.admits(slot.audience);
        let may_differ =
            old.controls != filter.controls || (old.zone != zone && master.depends_on_zone);
        if may_differ && master.snapshot.slots.iter().any(differs) {
            // What has become visible need not have changed, so only a whole record will do.
            self.acked = MaybeVersion::NONE;
            self.since_packet = next_packet;
            self.forced = true;
        }
    }

    fn slots<'a>(&self, master: &'a Master) -> impl Iterator<Item = &'a Slot> + use<'a> {
        let (filter, acked) = (self.filter, self.acked.get());
        master.snapshot.slots.iter().filter(move |slot| match acked {
            Some(acked) => slot.version > acked && slot.concerns(filter),
            None => slot.value_for(filter).is_some(),
        })
    }

    /// The values of its next record, if those are just the master's latest.
    #[inline]
    fn ready_values<'a>(&self, master: &'a Master) -> Option<&'a [u8]> {
        master.latest.values_after(self.acked.get().filter(|acked| *acked < master.version)?)
    }

    /// Whether the viewer may lack the entity, or any value of it.
    pub fn lacks_values(&self, master: &Master) -> bool {
        self.acked.is_none() || self.slots(master).next().is_some()
    }

    /// The value in a slot, if the viewer may see it and it is large enough for deltas.
    fn large_value<'a>(&self, slot: &'a Slot) -> Option<&'a Arc<Value>> {
        let is_large = slot.size as usize >= delta::LEAST_BYTES;
        slot.value.as_ref().filter(|_| is_large && self.filter.admits(slot.audience))
    }

    /// Writes the values of its next record. `code` may give a large one another form.
    pub fn put_values(
        &self,
        master: &Master,
        mut code: impl FnMut(Kind, &Arc<Value>) -> Option<Vec<u8>>,
        out: &mut Vec<u8>,
    ) {
        if let Some(ready) = self.ready_values(master) {
            return out.extend_from_slice(ready);
        }
        let values = self.slots(master).map(|slot| {
            let coded = self.large_value(slot).and_then(|value| code(slot.kind, value));
            (slot.kind, slot.value_for(self.filter).map(|value| &value.bytes[..]), coded)
        });
        state::put_coded_values(out, values);
    }

    /// The size of its next record, within a few bytes.
    pub fn record_bytes(&self, master: &Master, alias: u32, deltas: &mut Encoder) -> usize {
        let size = |slot: &Slot| match self.large_value(slot) {
            Some(value) => 3 + deltas.size((alias.into(), slot.kind), value),
            None if self.filter.admits(slot.audience) => 1 + slot.size as usize,
            None => 1,
        };
        self.slots(master).map(size).sum::<usize>() + if self.acked.is_none() { 4 } else { 1 }
    }

    /// Whether it has a value bound, and that measures nothing but the motion. The [held
    /// motions](super::held_motions) then stand in for the values that were sent.
    #[inline]
    pub fn measures_only_motion(&self, master: &Master) -> bool {
        self.limits.value().is_some() && master.other_measures == 0
    }

    /// Whether it was last sent the master's present version.
    pub fn has_been_sent(&self, master: &Master) -> bool {
        self.sent == master.version.into()
    }

    /// See [`Viewer::spare_record`](super::Viewer::spare_record). Returns whether it did.
    pub fn take_as_sent(&mut self, master: &Master, version: Version) -> bool {
        let is_spared = self.id == master.id
            && self.filter.controls
            && !self.acked.is_none()
            && self.sent >= master.version.into()
            && master.version < version;
        if is_spared {
            self.sent = version.into();
            self.sent_values = None;
            self.follows_commit = false;
        }
        is_spared
    }

    /// The divergence is worked out only if there is a time to measure it at. Without the values
    /// that were sent, it is infinite.
    fn difference(&self, sent: Version, current: &Snapshot, at: Option<Duration>) -> Difference {
        let mut difference = Difference::default();
        for slot in current.slots.iter().filter(|slot| slot.version > sent) {
            let may_have_lost = self.had_private && matches!(slot.audience, Audience::Only(_));
            if !may_have_lost && !self.filter.admits(slot.audience) {
                continue;
            }
            difference.structural |= slot.discontinuity_at > sent;
            if let Some(at) = at
                && let Some(value) = slot.value_for(self.filter).filter(|value| value.is_measured())
            {
                let held = self
                    .sent_values
                    .as_ref()
                    .and_then(|sent| sent.slot(slot.kind)?.value_for(self.filter));
                let divergence = held.map_or(f32::INFINITY, |held| value.divergence(held, at));
                difference.divergence = difference.divergence.max(divergence);
            }
            let since = difference.quiet_since.get_or_insert(slot.changed_at);
            *since = slot.changed_at.min(*since);
        }
        difference
    }

    fn missed_ticks(&self, changes: &Changes) -> u32 {
        // A master that has gone and come back under the same id counts from zero again, and may
        // have changed any number of times in between.
        let missed = changes.changed_ticks.checked_sub(self.behind_since.changed_ticks_before);
        missed.and_then(|missed| missed.try_into().ok()).unwrap_or(u32::MAX)
    }

    /// Must be asked in the round after a current pair's master changes, to note when it fell behind.
    /// `motion_divergence` matters only if it [measures only motion](Self::measures_only_motion).
    #[inline]
    pub fn judge(
        &mut self,
        (master, changes): (&Master, &Changes),
        dirty: DirtyFlags,
        times: &RoundTimes,
        motion_divergence: f32,
    ) -> Verdict {
        let is_forced = self.forced || self.follows_commit;
        let unless_forced = |verdict| if is_forced { Verdict::Due } else { verdict };
        let (time, sequence, value) =
            (self.limits.time(), self.limits.sequence(), self.limits.value());
        let measures_values = value.is_some() && master.other_measures > 0;
        let Some(sent) = self.sent.get().filter(|sent| *sent < master.version) else {
            if measures_values {
                self.keep_values(master);
            }
            return unless_forced(Verdict::Current);
        };

        // A motion that is known to have passed its bound leaves nothing to work out.
        let has_diverged =
            motion_divergence.is_finite() && value.is_some_and(|limit| motion_divergence > limit);
        let sends_every_change = self.limits.sends_every_change();
        let needs_values =
            (self.limits.settles || sequence.is_some() || measures_values) && !sends_every_change;
        let may_be_unseen =
            dirty & DISCONTINUITY != 0 || (dirty & VALUE_DIRTY == 0 && !self.is_behind);
        let mut difference = Difference::default();
        if !has_diverged && (needs_values || may_be_unseen) {
            difference = match master.latest.values_after(sent) {
                // Only the latest change is missing, so the snapshot need not be fetched.
                Some(_) if !measures_values => Difference {
                    structural: master.discontinuity_at > sent,
                    divergence: 0.0,
                    quiet_since: Some(master.changed_at),
                },
                _ => self.difference(sent, &master.snapshot, measures_values.then_some(times.now)),
            };
            if difference.quiet_since.is_none() {
                self.is_behind = false;
                self.rounds_deferred = 0;
                return unless_forced(Verdict::Current);
            }
        }
        if !std::mem::replace(&mut self.is_behind, true) {
            self.behind_since = changes.first;
        }
        let divergence = if measures_values { difference.divergence } else { motion_divergence };
        if is_forced
            || self.rounds_deferred > 0
            || difference.structural
            || sends_every_change
            || value.is_some_and(|limit| divergence > limit)
            || sequence.is_some_and(|limit| self.missed_ticks(changes) > limit)
        {
            return Verdict::Due;
        }

        // It is due in the last round before the bound would be passed.
        let stale_for = times.now_nanos.saturating_sub(self.behind_since.nanos);
        let time_left = time.map(|limit| limit.saturating_sub(stale_for + times.interval_nanos));
        // Later changes can only put that off.
        let settles_in = difference
            .quiet_since
            .filter(|_| self.limits.settles)
            .map(|since| times.settle_nanos.saturating_sub(times.now_nanos.saturating_sub(since)));
        match time_left.into_iter().chain(settles_in).min() {
            Some(0) => Verdict::Due,
            Some(wait) if sequence.is_none() && !measures_values => {
                let waits_on = match value {
                    Some(_) => WaitsOn::Motion,
                    None if self.limits.settles => WaitsOn::Nothing,
                    None => WaitsOn::Time,
                };
                Verdict::CanWait((wait / 1_000_000).try_into().unwrap_or(u32::MAX), waits_on)
            }
            _ => Verdict::CanWait(0, WaitsOn::Nothing),
        }
    }

    /// Whether it is behind by what changed between two rounds, and by nothing since. The change may
    /// then well be the last before a time bound sends it.
    pub fn missed_one_change(&self, changes: &Changes) -> bool {
        self.is_behind && self.behind_since.nanos == changes.first.nanos
    }

    /// Holds on to the values that were sent, if they are still the master's.
    pub fn keep_values(&mut self, master: &Master) {
        if self.sent_values.is_none() && self.sent == master.version.into() {
            self.sent_values = Some(master.snapshot.clone());
        }
    }

    pub fn mark_sent(
        &mut self,
        master: &Master,
        packet: u64,
        in_transfer: bool,
        is_inspected: bool,
    ) {
        if self.ready_values(master).is_some() {
            self.expendable = false;
        } else {
            let slots = &master.snapshot.slots;
            let carries_nothing_else =
                !self.acked.is_none() && (self.expendable || self.acked == self.sent);
            let mut carried = slots.iter().filter(|slot| self.acked < slot.version.into());
            self.expendable = carries_nothing_else
                && !(self.forced || self.follows_commit)
                && carried.all(|slot| slot.expendable && self.sent >= slot.discontinuity_at.into());
            self.had_private |=
                slots.iter().any(|slot| slot.audience == Audience::Only(self.filter.viewer));
        }
        self.finish_sending(master, packet, in_transfer, is_inspected);
    }

    /// Like [`mark_sent`](Self::mark_sent), for a record that was [ready](super::ready_records).
    #[inline]
    pub fn mark_ready_sent(&mut self, master: &Master, packet: u64, is_inspected: bool) {
        self.expendable = false;
        self.finish_sending(master, packet, false, is_inspected);
    }

    #[inline]
    fn finish_sending(
        &mut self,
        master: &Master,
        packet: u64,
        in_transfer: bool,
        is_inspected: bool,
    ) {
        let needs_values =
            (self.limits.value().is_some() && master.other_measures > 0) || is_inspected;
        self.sent = master.version.into();
        self.sent_values = needs_values.then(|| master.snapshot.clone());
        self.last_packet = packet;
        self.in_transfer = in_transfer;
        self.announced = true;
        self.due = false;
        self.forced = false;
        self.follows_commit = false;
        self.is_behind = false;
    }

    /// `held` is its held motion, with the divergence of that.
    pub fn status(
        &self,
        (master, changes): (&Master, &Changes),
        now: Duration,
        held: (CompactSegment, f32),
    ) -> Option<PairStatus> {
        let values = self.sent_values.as_deref();
        let mut difference =
            self.difference(self.sent.get()?, &master.snapshot, values.map(|_| now));
        if values.is_none() && !held.0.is_none() {
            difference.divergence = held.1;
        }
        let staleness = self.is_behind.then(|| Staleness {
            time: now.saturating_sub(Duration::from_nanos(self.behind_since.nanos)),
            sequence: self.missed_ticks(changes),
            value: difference.divergence,
        });
        let segment = values.and_then(|sent| sent.values().find_map(|(_, value)| value.segment()));
        Some(PairStatus {
            id: self.id,
            bounds: self.limits.bounds(),
            zone: self.zone(),
            staleness: staleness.unwrap_or_default(),
            sent_segment: segment.copied().or_else(|| held.0.expand()),
        })
    }
}

const _: () = assert!(size_of::<Option<Pair>>() <= 128);
