//! The server's table of replicated entities: where each is, what changed, and its latest snapshot.

mod coverage;
mod despawn;
mod despawned;
mod dirty;
mod forest;
mod index;
mod latest;
mod master;
mod place;
mod placement;
mod prefetch;
mod publish;
mod remote_viewpoint;
mod round;
mod share;
mod suspension;
mod touch;
mod unseen;

use std::{collections::BTreeSet, num::NonZeroU64, time::Duration};

pub use self::{
    coverage::ViewBox,
    despawned::{DespawnVisibility, Despawned},
    place::{InterestProfile, Place, Row},
    placement::Moves,
    publish::TooLarge,
    remote_viewpoint::RemoteViewpoint,
    share::Share,
    touch::{Moment, Touched},
};
use self::{dirty::DirtyTable, index::Index, master::Entry};
pub(crate) use self::{
    dirty::{DISCONTINUITY, DirtyFlags, VALUE_DIRTY, VISIBILITY_DIRTY},
    forest::Influence,
    index::{Body, Subset},
    latest::Latest,
    master::Master,
    place::{MAX_DEPTH, Scope},
    touch::{Changes, FirstChange},
};
use crate::{Key, Kind, NetId, Version, model::HashMap, motion::CompactSegment};

/// Every master on a server.
#[derive(Default)]
pub struct Masters {
    rows: Vec<Entry>,
    free: Vec<Row>,
    /// By row.
    changes: Vec<Changes>,
    /// By row, the last published motion, if every viewer may see it.
    motions: Vec<CompactSegment>,
    /// By row, whether the master has ever been a child or a parent. A range query need not read the others.
    may_be_in_hierarchy: Vec<bool>,
    /// The rows of those despawned since the last round. Viewers find a despawn by its row, so these
    /// are not reused before the next.
    vacated: Vec<Row>,
    despawned: HashMap<NetId, Box<Despawned>>,
    despawned_earlier: HashMap<NetId, Box<Despawned>>,
    /// How long a despawn is kept for the viewers that are on their way from another server.
    pub despawn_history: Duration,
    unpublished: Vec<Row>,
    pub(crate) index: Index,
    placeless: BTreeSet<(Scope, Row)>,
    /// The flags that have been set since the last round, and those that it read.
    pending: DirtyTable,
    published: DirtyTable,
    /// Whether any of the latter is [`VISIBILITY_DIRTY`], and whether any of those has no position.
    pub(crate) any_visibility_dirty: bool,
    pub(crate) placeless_visibility_dirty: bool,
    version: Version,
    round: u64,
    /// `Some` while that round is [suspended](Self::suspend_round).
    waiting_changes: Option<Vec<suspension::Change>>,
    last_id: u64,
    buffer: Vec<u8>,
    /// While this is `Some`, it gathers each touch. [`Kind::EXISTS`] stands for a master's interest
    /// profile, and for its removal.
    pub log: Option<Vec<Key>>,
}

impl Masters {
    /// Adds a master, which no zone holds until it is placed.
    pub fn insert(&mut self) -> (Row, NetId) {
        self.last_id += 1;
        let id = NetId(self.last_id);
        (self.insert_as(id), id)
    }

    /// The last id that [`insert`](Self::insert) has given.
    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// Keeps [`insert`](Self::insert) from giving any id up to this.
    pub fn reserve_ids(&mut self, up_to: u64) {
        self.last_id = self.last_id.max(up_to);
    }

    /// Like [`insert`](Self::insert), for a master that has its id already.
    pub fn insert_as(&mut self, id: NetId) -> Row {
        if self.any_despawned() {
            self.despawned.remove(&id);
        }
        if !self.despawned_earlier.is_empty() {
            self.despawned_earlier.remove(&id);
        }
        let row = self.free.pop().unwrap_or_else(|| {
            self.rows.push(Entry::vacant());
            self.changes.push(Changes::default());
            self.motions.push(CompactSegment::NONE);
            self.may_be_in_hierarchy.push(false);
            Row(self.rows.len() as u32 - 1)
        });
        self.rows[row.0 as usize] = Entry::new(Master::new(id, self.round));
        self.changes[row.0 as usize] = Changes::default();
        self.may_be_in_hierarchy[row.0 as usize] = false;
        row
    }

    /// Gives a master the caller's own name for it, which [publishing](Share::publish) hands back. That saves looking up its id.
    pub fn set_handle(&mut self, row: Row, handle: Option<NonZeroU64>) {
        if let Some(master) = self.get_mut(row) {
            master.handle = handle;
        }
    }

    /// Removes a master. In their next round, its viewers hear that it is out of view.
    pub fn remove(&mut self, row: Row) {
        self.after_round(move |masters| masters.remove_now(row));
    }

    fn remove_now(&mut self, row: Row) {
        if self.take_out(row).is_none() {
            return;
        }
        // In a cluster its id may be back before the next round. In the same row, viewers would take
        // it for the old master, and keep the components that it has lost meanwhile.
        let unused = if self.log.is_some() { &mut self.vacated } else { &mut self.free };
        unused.push(row);
    }

    fn take_out(&mut self, row: Row) -> Option<Master> {
        self.unlist_row(row);
        self.pending.mark(row, VISIBILITY_DIRTY);
        let mut master = self.rows[row.0 as usize].take()?;
        self.changes[row.0 as usize] = Changes::default();
        self.motions[row.0 as usize] = CompactSegment::NONE;
        if let Some(log) = &mut self.log {
            log.push((master.id, Kind::EXISTS));
        }
        for child in std::mem::take(&mut master.children) {
            self.unlist_row(child);
        }
        Some(master)
    }

    /// Whether no round has run since the master was first placed, so that few viewers or none have had it yet.
    pub fn is_new(&self, row: Row) -> bool {
        self.get(row).is_some_and(|master| {
            master.first_placed_in_round.is_none_or(|round| round == self.round)
        })
    }

    /// Whether the master has neither changed nor moved for some rounds.
    pub fn is_quiet(&self, row: Row) -> bool {
        let changed_in =
            |master: &Master| self.changes(row).last_round().unwrap_or(master.inserted_in_round);
        !self.index.is_moving(row.0)
            && self
                .get(row)
                .is_some_and(|master| self.round - changed_in(master) > index::REST_AFTER.into())
    }

    /// During a round: how many earlier rounds there have been since a master last changed.
    pub(crate) fn rounds_unchanged(&self, row: Row) -> u64 {
        self.changes(row).last_round().map_or(0, |round| self.round.saturating_sub(round + 1))
    }

    /// The number of rounds so far.
    pub fn rounds(&self) -> u64 {
        self.round
    }

    fn get_mut(&mut self, row: Row) -> Option<&mut Master> {
        self.rows[row.0 as usize].get_mut()
    }

    #[inline]
    pub(crate) fn get(&self, row: Row) -> Option<&Master> {
        self.rows[row.0 as usize].get()
    }

    #[inline]
    pub(crate) fn motion(&self, row: Row) -> &CompactSegment {
        &self.motions[row.0 as usize]
    }

    /// Notes that a commit writes to a master for all its viewers. Its later records will wait for that commit.
    pub fn note_commit(&mut self, row: Row) {
        if let Some(master) = self.rows[row.0 as usize].get_mut() {
            master.committed_after_round = self.round;
        }
    }

    /// Adds a key to the [`log`](Self::log) although it has not changed.
    pub fn note_for_peers(&mut self, key: Key) {
        if let Some(log) = &mut self.log {
            log.push(key);
        }
    }
}
