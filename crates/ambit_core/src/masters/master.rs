//! One row of the table: a replicated entity.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    latest::Latest,
    place::{InterestProfile, Place, Row},
};
use crate::{Kind, NetId, Version, snapshot::Snapshot};

/// The earliest of a run of changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct FirstChange {
    /// World time.
    pub nanos: u64,
    pub changed_ticks_before: u64,
}

/// What viewers read comes first, in two cache lines.
#[repr(C, align(64))]
pub(crate) struct Master {
    pub id: NetId,
    pub snapshot: Arc<Snapshot>,
    /// The largest version of any of the snapshot's slots.
    pub version: Version,
    /// The number of fixed ticks in which it has changed.
    pub changed_ticks: u64,
    /// The first change after the last round before its latest change. A viewer that was current
    /// at that round has been stale since then.
    pub first_change: FirstChange,
    pub latest: Latest,
    /// How many rounds there had been when a commit last wrote to it for all its viewers. `u64::MAX` if none has.
    pub committed_after_round: u64,
    /// How many of its values a value bound measures, other than a motion that every viewer may see.
    pub other_measures: u16,
    pub profile: InterestProfile,
    pub children: Vec<Row>,
    /// `None` until it is placed.
    pub place: Option<Place>,
    pub(super) inserted_in_round: u64,
    pub(super) first_placed_in_round: Option<u64>,
    pub(super) last_change: Option<(u64, u64)>,
    pub(super) unpublished: SmallVec<[Kind; 4]>,
    /// Kinds whose values did not fit, to try again when another changes.
    pub(super) refused: Vec<Kind>,
}

impl Master {
    /// Reads from both those lines. A round does that ahead of time, so that the fetches overlap.
    pub fn prefetch(&self) -> u32 {
        self.version.0 as u32 ^ u32::from(self.latest.values_after(self.version).is_some())
    }
}
