//! One row of the table: a replicated entity.

use std::{
    num::NonZeroU64,
    sync::{Arc, LazyLock},
};

use super::{
    latest::Latest,
    place::{InterestProfile, Place, Row},
};
use crate::{Kind, NetId, Version, cache, snapshot::Snapshot};

/// Publishing and a viewer read its first two cache lines.
#[repr(C, align(64))]
pub(crate) struct Master {
    pub id: NetId,
    /// See [`Masters::set_handle`](super::Masters::set_handle).
    pub(super) handle: Option<NonZeroU64>,
    pub snapshot: Arc<Snapshot>,
    /// The largest version of any of the snapshot's slots.
    pub version: Version,
    /// Of the slots that have that version, the earliest [`changed_at`](crate::snapshot::Slot::changed_at).
    pub changed_at: u64,
    /// The version of the last change that no bound measures, in any slot.
    pub discontinuity_at: Version,
    /// How many rounds there had been when a commit last wrote to it for all its viewers. `u64::MAX` if none has.
    pub committed_after_round: u64,
    /// How many of its values a value bound measures, other than a motion that every viewer may see.
    pub other_measures: u16,
    /// Whether it has had a value that only inner zones may see.
    pub depends_on_zone: bool,
    /// Whether `refused` has any.
    pub(super) has_refused: bool,
    /// Whether it only fills a row that has no master. An `Option` would keep that in a line that nothing else reads.
    is_vacant: bool,

    pub latest: Latest,

    pub profile: InterestProfile,
    pub children: Vec<Row>,
    /// `None` until it is placed.
    pub place: Option<Place>,
    /// Kinds whose values did not fit, to try again when another changes.
    pub(super) refused: Box<[Kind]>,
    pub(super) inserted_in_round: u64,
    pub(super) first_placed_in_round: Option<u64>,
}

impl Master {
    pub(super) fn new(id: NetId, round: u64) -> Self {
        static EMPTY: LazyLock<Arc<Snapshot>> = LazyLock::new(Arc::default);
        Self {
            id,
            handle: None,
            snapshot: EMPTY.clone(),
            version: Version::default(),
            changed_at: 0,
            discontinuity_at: Version::default(),
            committed_after_round: u64::MAX,
            other_measures: 0,
            depends_on_zone: false,
            has_refused: false,
            is_vacant: false,
            latest: Latest::NONE,
            profile: InterestProfile::default(),
            children: Vec::new(),
            place: None,
            refused: Box::default(),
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

    /// Starts fetching what decides who sees it.
    #[inline]
    pub fn prefetch_visibility(&self) {
        self.prefetch_values();
        cache::prefetch(&self.0.profile);
        cache::prefetch(&self.0.place);
    }

    /// Starts fetching what publishing or a viewer reads.
    #[inline]
    pub fn prefetch_values(&self) {
        cache::prefetch(&self.0.id);
        cache::prefetch(&self.0.latest);
    }
}
