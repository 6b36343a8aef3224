//! The relevant set of a change: the viewers that hold its master (Edara, section 3.1).
//!
//! Asking each viewer whether it holds a master waits for memory every time. Here they are listed side by side.

use smallvec::SmallVec;

use super::Viewer;
use crate::{NetId, ViewerId, cache, masters::Row, model::HashMap};

/// A master has come into a viewer's view, or has left it.
#[derive(Clone, Copy)]
pub struct ViewChange {
    pub(super) viewer: ViewerId,
    pub(super) row: Row,
    pub(super) id: NetId,
    pub(super) enters: bool,
}

#[derive(Default)]
struct List {
    /// A row can have a new master before the old one's viewers have had their round.
    id: Option<NetId>,
    slots: SmallVec<[u32; 2]>,
}

/// The viewers that have each master in view, or are being sent it.
#[derive(Default)]
pub struct Holders {
    by_row: Vec<List>,
    /// Each viewer has a *slot*, which is a small number.
    slots: HashMap<ViewerId, u32>,
    viewers: Vec<ViewerId>,
    free_slots: Vec<u32>,
}

/// Which of some masters each viewer holds.
#[derive(Default)]
pub struct Selection {
    /// Each with where its part of `held` ends.
    viewers: Vec<(ViewerId, u32)>,
    held: Vec<u32>,
    /// For scratch: a count or a place for each slot, which is zero between uses, and the slots in use.
    by_slot: Vec<u32>,
    slots: Vec<u32>,
}

impl Selection {
    /// Each viewer that holds any of the masters, in no order, with the indices of those that it holds.
    pub fn iter(&self) -> impl Iterator<Item = (ViewerId, &[u32])> {
        let mut start = 0;
        self.viewers.iter().map(move |&(viewer, end)| {
            (viewer, &self.held[std::mem::replace(&mut start, end as usize)..end as usize])
        })
    }
}

impl Holders {
    /// Takes the changes that a round has made. Those of one viewer come together.
    pub fn apply(&mut self, changes: &[ViewChange]) {
        for changes in changes.chunk_by(|a, b| a.viewer == b.viewer) {
            let slot = self.slot_of(changes[0].viewer);
            for change in changes {
                self.by_row.get(change.row.0 as usize).inspect(|list| cache::prefetch(*list));
            }
            for &ViewChange { row, id, enters, .. } in changes {
                if enters {
                    self.add_holder(slot, row, id)
                } else {
                    self.remove_holder(slot, row, id)
                }
            }
        }
    }

    /// Notes that a master is in a viewer's view.
    pub fn insert(&mut self, viewer: ViewerId, row: Row, id: NetId) {
        let slot = self.slot_of(viewer);
        self.add_holder(slot, row, id);
    }

    /// Gives the viewer a slot, if it has none.
    fn slot_of(&mut self, viewer: ViewerId) -> u32 {
        *self.slots.entry(viewer).or_insert_with(|| {
            let slot = self.free_slots.pop().unwrap_or(self.viewers.len() as u32);
            match self.viewers.get_mut(slot as usize) {
                Some(former) => *former = viewer,
                None => self.viewers.push(viewer),
            }
            slot
        })
    }

    fn add_holder(&mut self, slot: u32, row: Row, id: NetId) {
        if self.by_row.len() <= row.0 as usize {
            self.by_row.resize_with(row.0 as usize + 1, List::default);
        }
        let list = &mut self.by_row[row.0 as usize];
        if list.id.replace(id) != Some(id) {
            list.slots.clear();
        }
        if !list.slots.contains(&slot) {
            list.slots.push(slot);
        }
    }

    fn remove_holder(&mut self, slot: u32, row: Row, id: NetId) {
        if let Some(list) = self.by_row.get_mut(row.0 as usize).filter(|list| list.id == Some(id))
            && let Some(at) = list.slots.iter().position(|other| *other == slot)
        {
            list.slots.swap_remove(at);
        }
    }

    /// Forgets a viewer. `changes` must be its [`departure`](Viewer::departure).
    pub fn remove(&mut self, viewer: ViewerId, changes: Vec<ViewChange>) {
        self.apply(&changes);
        self.free_slots.extend(self.slots.remove(&viewer));
    }

    #[inline]
    fn slots_of(&self, row: Row, id: NetId) -> &[u32] {
        let list = self.by_row.get(row.0 as usize).filter(|list| list.id == Some(id));
        list.map_or(&[], |list| &list.slots)
    }

    /// Those that hold any of these masters, sorted.
    pub fn of(&self, masters: impl Iterator<Item = (Row, NetId)>) -> Vec<ViewerId> {
        let slots = masters.flat_map(|(row, id)| self.slots_of(row, id));
        let mut found = Vec::from_iter(slots.map(|slot| self.viewers[*slot as usize]));
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Fills `selection` with the viewers that hold any of these masters.
    pub fn select(
        &self,
        masters: impl Iterator<Item = (Row, NetId)> + Clone,
        Selection { viewers, held, by_slot, slots }: &mut Selection,
    ) {
        /// So that one large commit does not keep its memory.
        const KEPT: usize = 1 << 14;
        by_slot.resize(self.viewers.len(), 0);
        for &slot in masters.clone().flat_map(|(row, id)| self.slots_of(row, id)) {
            if by_slot[slot as usize] == 0 {
                slots.push(slot);
            }
            by_slot[slot as usize] += 1;
        }
        viewers.clear();
        let mut end = 0;
        for &slot in &*slots {
            end += std::mem::replace(&mut by_slot[slot as usize], end);
            viewers.push((self.viewers[slot as usize], end));
        }
        held.resize(end as usize, 0);
        held.shrink_to(KEPT);
        for (index, (row, id)) in (0..).zip(masters) {
            for &slot in self.slots_of(row, id) {
                held[by_slot[slot as usize] as usize] = index;
                by_slot[slot as usize] += 1;
            }
        }
        for slot in slots.drain(..) {
            by_slot[slot as usize] = 0;
        }
    }
}

impl Viewer {
    /// What [`Holders`] must be told when this viewer goes.
    pub fn departure(&self) -> Vec<ViewChange> {
        let viewer = self.replicas.viewer;
        let pairs = self.replicas.pairs.iter().flatten();
        pairs.map(|pair| ViewChange { viewer, row: pair.row, id: pair.id, enters: false }).collect()
    }
}
