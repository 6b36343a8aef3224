//! Keeps the table as a round found it, while some of that round's viewers have yet to run.
//!
//! The caller must neither publish nor place anything meanwhile. A game may despawn or disable an entity at any
//! time, though, so those changes wait here. A new master is harmless, since no viewer finds it before it is placed.

use super::Masters;

pub(super) type Change = Box<dyn FnOnce(&mut Masters) + Send + Sync>;

impl Masters {
    /// Has removals wait until the round is [finished](Self::finish_round).
    pub fn suspend_round(&mut self) {
        self.waiting_changes = Some(Vec::new());
    }

    /// Call it when all of a round's viewers have run.
    pub fn finish_round(&mut self) {
        for change in self.waiting_changes.take().into_iter().flatten() {
            change(self);
        }
    }

    /// Whether a round has begun, and some of its viewers have yet to run.
    #[inline]
    pub fn is_round_suspended(&self) -> bool {
        self.waiting_changes.is_some()
    }

    /// The number of rounds that every viewer has had.
    #[inline]
    pub(super) fn finished_rounds(&self) -> u64 {
        self.round - u64::from(self.is_round_suspended())
    }

    /// Makes a change now, or when the suspended round finishes.
    pub(super) fn after_round(&mut self, change: impl FnOnce(&mut Self) + Send + Sync + 'static) {
        match &mut self.waiting_changes {
            Some(waiting) => waiting.push(Box::new(change)),
            None => change(self),
        }
    }
}
