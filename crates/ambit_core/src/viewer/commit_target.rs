//! What every viewer needs to know of one write in a commit, worked out once.

use std::sync::Arc;

use crate::{
    NetId, Write, delta,
    masters::{Masters, Row},
    snapshot::{Audience, Measure, Value},
};

/// The master and the component that a write is to.
pub struct CommitTarget {
    pub(super) row: Row,
    pub(super) id: NetId,
    pub(super) audience: Audience,
    /// Whether the next round must follow the commit with a record.
    pub(super) needs_record: bool,
    /// A copy of a large value, which all the viewers share as their baseline.
    pub(super) large_value: Option<Arc<Value>>,
}

impl CommitTarget {
    /// For a write to the master in `row`. With `needs_record`, the next round follows the commit with a record in any
    /// case. A submitter then learns at once if a system has undone its action, whatever its zones allow.
    pub fn new(
        masters: &Masters,
        row: Row,
        write: &Write,
        audience: Audience,
        needs_record: bool,
    ) -> Self {
        // A value bound is measured from the last record, and the viewer will no longer hold that value. Any other
        // bound only finds the viewer further behind than it is.
        let is_unmeasured = || {
            let slot = masters.get(row).and_then(|master| master.snapshot.slot(write.key.1));
            let published = slot.and_then(|slot| slot.value.as_deref());
            published.is_some_and(|value| matches!(value.measure, Measure::None))
        };
        Self {
            row,
            id: write.key.0,
            audience,
            needs_record: needs_record || write.value.is_none() || !is_unmeasured(),
            large_value: write
                .value
                .as_ref()
                .filter(|bytes| bytes.len() >= delta::LEAST_BYTES)
                .map(|bytes| Arc::new(Value { bytes: bytes.clone().into(), ..Value::default() })),
        }
    }

    /// Whether every viewer of the master gets the same bytes, and none need note that it has.
    pub fn is_shared(&self) -> bool {
        self.audience == Audience::Everyone && !self.needs_record && !self.is_large()
    }

    /// Whether the value travels as a delta.
    pub fn is_large(&self) -> bool {
        self.large_value.is_some()
    }

    /// The master's row.
    pub fn row(&self) -> Row {
        self.row
    }
}
