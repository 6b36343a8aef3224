//! One row of the table: a replicated entity.

use std::sync::{Arc, LazyLock};

use smallvec::SmallVec;

use super::{
    latest::Latest,
    place::{InterestProfile, Place, Row},
};
use crate::{Kind, NetId, Version, cache, snapshot::Snapshot};

/// The earliest of a run of changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct FirstChange {
    /// World time.
    pub nanos: u64,
    pub changed_ticks_before: u64,
}

/// Noting a change takes its first two cache lines, and a viewer reads the second and the third.
#[repr(C, align(64))]
pub(crate) struct Master {
    /// The round and the tick.
    pub(super) last_change: Option<(u64, u64)>,
    pub(super) unpublished: SmallVec<[Kind; 4]>,
    /// Kinds whose values did not fit, to try again when another changes.
    pub(super) refused: Box<[Kind]>,

    pub id: NetId,
    pub snapshot: Arc<Snapshot>,
    /// The largest version of any of the snapshot's slots.
    pub version: Version,
    /// The number of fixed ticks in which it has changed.
    pub changed_ticks: u64,
    /// The first change after the last round before its latest change. A viewer that was current
    /// at that round has been stale since then.
    pub first_change: FirstChange,
    /// How many rounds there had been when a commit last wrote to it for all its viewers. `u64::MAX` if none has.
    pub committed_after_round: u64,
    /// How many of its values a value bound measures, other than a motion that every viewer may see.
    pub other_measures: u16,
    /// Whether it only fills a row that has no master. An `Option` would keep that in a line that nothing else reads.
    is_vacant: bool,

    pub latest: Latest,

    pub profile: InterestProfile,
    pub children: Vec<Row>,
    /// `None` until it is placed.
    pub place: Option<Place>,
    pub(super) inserted_in_round: u64,
    pub(super) first_placed_in_round: Option<u64>,
}

impl Master {
    pub(super) fn new(id: NetId, round: u64) -> Self {
        static EMPTY: LazyLock<Arc<Snapshot>> = LazyLock::new(Arc::default);
        Self {
            last_change: None,
            unpublished: SmallVec::new(),
            refused: Box::default(),
            id,
            snapshot: EMPTY.clone(),
            version: Version::default(),
            changed_ticks: 0,
            first_change: FirstChange::default(),
            committed_after_round: u64::MAX,
            other_measures: 0,
            is_vacant: false,
            latest: Latest::NONE,
            profile: InterestProfile::default(),
            children: Vec::new(),
            place: None,
            inserted_in_round: round,
            first_placed_in_round: None,
        }
    }
}

/// A place in the table, which may hold a master.
pub(super) struct Entry(Master);

impl Entry {
    pub fn vacant() -> Self {
        Self(Master { is_vacant: true, ..Master::new(NetId::NONE, 0) })
    }

    pub fn new(master: Master) -> Self {
        Self(master)
    }

    #[inline]
    pub fn get(&self) -> Option<&Master> {
        (!self.0.is_vacant).then_some(&self.0)
    }

    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut Master> {
        (!self.0.is_vacant).then_some(&mut self.0)
    }

    pub fn take(&mut self) -> Option<Master> {
        (!self.0.is_vacant).then(|| std::mem::replace(self, Self::vacant()).0)
    }

    /// Starts fetching what noting a change reads.
    #[inline]
    pub fn prefetch_changes(&self) {
        cache::prefetch(&self.0.last_change);
        cache::prefetch(&self.0.id);
    }

    /// Starts fetching what decides who sees it.
    #[inline]
    pub fn prefetch_visibility(&self) {
        self.prefetch_values();
        cache::prefetch(&self.0.profile);
        cache::prefetch(&self.0.place);
    }

    /// Starts fetching what a viewer reads.
    #[inline]
    pub fn prefetch_values(&self) {
        cache::prefetch(&self.0.id);
        cache::prefetch(&self.0.latest);
    }
}
