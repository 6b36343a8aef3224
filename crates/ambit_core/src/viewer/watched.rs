//! One entry of a [watch list](super::watch_list).

use super::{deadline::Deadline, interest::RelevanceQuery};
use crate::masters::{DirtyFlags, Row};

pub(super) const NO_ALIAS: u32 = u32::MAX;
/// No relevance has these, since only a pivot's zones have margins.
pub(super) const NO_ZONES: (u8, u8) = (0, u8::MAX);
pub(super) const PIGGYBACK_STEP_MS: u32 = 32;
/// Among what a replica wakes on, though no master has it as a dirty flag: its motion passes the value bound.
pub(super) const DIVERGENCE: DirtyFlags = 0x40;

/// Kept small, since each round reads every one.
#[derive(Clone, Copy)]
pub(super) struct Watched {
    pub row: Row,
    pub alias: u32,
    pub check_at: Deadline,
    pub judge_at: Deadline,
    /// What calls for judging it sooner.
    pub wakes_on: DirtyFlags,
    /// How long before it is judged it may piggyback on a datagram that is going anyway, in steps.
    pub piggyback_steps: u8,
    /// The two zones of its last relevance, if nothing else decides that relevance.
    pub zones: (u8, u8),
}

impl Watched {
    /// Settles the usual case, in which nothing but the distance can have changed, and that has
    /// crossed no edge. Returns whether it was that case.
    #[inline]
    pub fn recheck_distance(&mut self, query: &RelevanceQuery, now: Deadline) -> bool {
        let ([viewpoint], Some(body)) = (query.viewpoints, query.masters.index.get(self.row.0))
        else {
            return false;
        };
        let held = self.alias != NO_ALIAS;
        let found = viewpoint.match_zones(body, held, query.round);
        self.check_at = now.plus((found.lasts * 1e3) as u32);
        // Which of the two it is cannot be predicted, so neither has a branch.
        let is_owned =
            query.interest.owned.binary_search_by_key(&self.row, |owned| owned.row).is_ok();
        let has_same_zones = found.is_within_margin & (found.zones == self.zones);
        std::hint::select_unpredictable(held, has_same_zones, !found.inside & !is_owned)
    }
}
