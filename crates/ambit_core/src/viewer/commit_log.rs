//! The commits that a viewer has been sent, as far as its records must wait for them.
//!
//! A record must not overtake a commit that wrote to its entity. Noting that on each pair would take most of a
//! commit's time. So a master notes the round after which it was last written, and its records wait for all that the
//! viewer was sent before the next.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::pair::Pair;
use crate::{masters::Master, wire::state::CommitCounts};

/// Past this, the oldest entries are merged.
const MAX_ENTRIES: usize = 16;

/// So many need no allocation.
const USUAL_ENTRIES: usize = 2;

#[derive(Default)]
pub(super) struct CommitLog {
    pub sent: u64,
    pub acked: u64,
    /// The rounds that were followed by unacknowledged commits, each with the count that those reached. Oldest first.
    entries: SmallVec<[(RangeInclusive<u64>, u64); USUAL_ENTRIES]>,
}

impl CommitLog {
    /// Call it as each round begins, with the number of rounds before that one.
    pub fn begin_round(&mut self, last_round: u64) {
        self.entries.retain(|(_, count)| *count > self.acked);
        if self.entries.len() < USUAL_ENTRIES {
            self.entries.shrink_to_fit();
        }
        if self.sent > self.entries.last().map_or(self.acked, |(_, count)| *count) {
            self.entries.push((last_round..=last_round, self.sent));
        }
        if self.entries.len() > MAX_ENTRIES {
            let (oldest, _) = self.entries.remove(0);
            self.entries[0].0 = *oldest.start()..=*self.entries[0].0.end();
        }
    }

    /// During a round, how many commits must come before a record of this pair.
    #[inline]
    pub fn needed_by(&self, pair: &Pair, master: &Master) -> u64 {
        let entry =
            self.entries.iter().find(|(rounds, _)| rounds.contains(&master.committed_after_round));
        entry.map_or(0, |(_, count)| *count).max(pair.after_commit)
    }

    #[inline]
    pub fn counts(&self) -> CommitCounts {
        CommitCounts { sent: self.sent, acked: self.acked }
    }
}
