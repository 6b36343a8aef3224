//! Despawns masters, and remembers them for a while.

use std::time::Duration;

use super::{
    Masters,
    despawned::{DespawnVisibility, Despawned},
    place::Row,
};
use crate::{Kind, NetId, snapshot::Value};

/// For how many rounds a despawned master is kept. The second serves a message that was sent in the
/// frame of the despawn, but after that frame's round.
const KEPT_FOR_ROUNDS: u64 = 2;

impl Masters {
    /// Like [`remove`](Self::remove), but the viewers that `visibility` admits are told that the master
    /// was despawned, and are sent what they lack of it, `final_values` included.
    pub fn despawn(
        &mut self,
        row: Row,
        final_values: Vec<(Kind, Option<Value>)>,
        visibility: DespawnVisibility,
        now: Duration,
    ) {
        self.after_round(move |masters| masters.despawn_now(row, final_values, visibility, now));
    }

    fn despawn_now(
        &mut self,
        row: Row,
        final_values: Vec<(Kind, Option<Value>)>,
        visibility: DespawnVisibility,
        now: Duration,
    ) {
        // A viewer may have acknowledged the present version, and a despawn can come in the middle of
        // a commit whose other writes must keep that version. So these values borrow the next.
        self.version.0 += 1;
        for (kind, value) in final_values {
            // If it is too large, viewers get the last value that fitted.
            _ = self.publish(row, kind, value, now);
        }
        self.version.0 -= 1;

        let was_new = self.is_new(row);
        if let Some(master) = self.take_out(row) {
            self.vacated.push(row);
            let despawned =
                Despawned { row, master, visibility, was_new, round: self.round, at: now };
            self.despawned.insert(despawned.master.id, Box::new(despawned));
        }
    }

    /// The components that have been touched and not yet published.
    pub fn unpublished_kinds(&self, row: Row) -> &[Kind] {
        self.get(row).map_or(&[], |_| &self.changes(row).unpublished)
    }

    /// Whether this master has been despawned since the last round.
    pub fn is_newly_despawned(&self, id: NetId) -> bool {
        self.despawned(id).is_some_and(|despawned| despawned.round == self.round)
    }

    /// The master with this id, if it was despawned in the last two rounds.
    pub fn despawned(&self, id: NetId) -> Option<&Despawned> {
        self.despawned.get(&id).map(Box::as_ref)
    }

    /// Whether there is any such master.
    pub fn any_despawned(&self) -> bool {
        !self.despawned.is_empty()
    }

    /// During a round: a despawned master of which no earlier round can have told a viewer.
    pub(crate) fn despawned_unannounced(&self, id: NetId) -> Option<&Despawned> {
        self.despawned(id)
            .filter(|despawned| despawned.was_new || despawned.round + 1 == self.round)
    }

    /// Whether this master was despawned in the last two rounds, or within
    /// [`despawn_history`](Self::despawn_history).
    pub fn remembers_despawn(&self, id: NetId) -> bool {
        self.despawned.contains_key(&id) || self.despawned_earlier.contains_key(&id)
    }

    /// All such masters, by id.
    pub(crate) fn remembered_despawns(&self) -> Vec<&Despawned> {
        let all = self.despawned.values().chain(self.despawned_earlier.values());
        let mut all = Vec::from_iter(all.map(Box::as_ref));
        all.sort_unstable_by_key(|despawned| despawned.master.id);
        all
    }

    pub(super) fn forget_despawned(&mut self, now: Duration) {
        self.free.append(&mut self.vacated);
        let old = self
            .despawned
            .extract_if(|_, despawned| self.round > despawned.round + KEPT_FOR_ROUNDS);
        self.despawned_earlier.extend(old);
        self.despawned_earlier
            .retain(|_, despawned| now.saturating_sub(despawned.at) < self.despawn_history);
    }
}
