//! A client's optimistic queue (SEVE, Algorithms 1 and 3).
//!
//! The client's world is the optimistic state. The stable state differs from it only in the keys
//! that pending actions wrote, so only those are copied.

use std::collections::{BTreeMap, VecDeque};

use crate::{Key, NetId, Write, rejection::Rejection};

/// What evaluating an action gave: its writes, sorted by key, or why it has none.
pub type Evaluation = Result<Vec<Write>, Rejection>;

/// The actions that a client has predicted and the server has not answered.
pub struct OptimisticQueue<A> {
    pending: VecDeque<(A, Evaluation)>,
    copies: BTreeMap<Key, Copies>,
}

struct Copies {
    stable: Option<Vec<u8>>,
    shown: Option<Vec<u8>>,
}

impl<A> Default for OptimisticQueue<A> {
    fn default() -> Self {
        Self { pending: VecDeque::new(), copies: BTreeMap::new() }
    }
}

impl<A> OptimisticQueue<A> {
    /// The number of pending actions.
    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// Those actions, oldest first.
    pub fn actions_mut(&mut self) -> impl Iterator<Item = &mut A> {
        self.pending.iter_mut().map(|(action, _)| action)
    }

    /// Adds an action with its prediction, before the caller applies the writes. `read` gives a
    /// key's value in the client's world.
    pub fn push(
        &mut self,
        action: A,
        prediction: Evaluation,
        mut read: impl FnMut(Key) -> Option<Vec<u8>>,
    ) {
        for write in prediction.iter().flatten() {
            let copy = || Copies { stable: read(write.key), shown: None };
            self.copies.entry(write.key).or_insert_with(copy).shown = write.value.clone();
        }
        self.pending.push_back((action, prediction));
    }

    /// Takes a value from the server. Gives it back if it should be shown now, because no pending
    /// action wrote its key.
    pub fn handle_write(&mut self, write: Write) -> Option<Write> {
        let Some(copies) = self.copies.get_mut(&write.key) else { return Some(write) };
        copies.stable = write.value;
        None
    }

    /// Forgets the copies of an entity that is going. Returns the server's values that they hid.
    pub fn forget(&mut self, id: NetId) -> Vec<Write> {
        let copies = self.copies.extract_if(id.keys(), |_, _| true);
        let differing = copies.filter(|(_, copies)| copies.stable != copies.shown);
        differing.map(|(key, copies)| Write { key, value: copies.stable }).collect()
    }

    /// The server's value of a key, if a pending action wrote it.
    pub fn stable(&self, key: Key) -> Option<&Option<Vec<u8>>> {
        self.copies.get(&key).map(|copies| &copies.stable)
    }

    /// A pending action, with its prediction.
    pub fn find(&mut self, is_it: impl Fn(&A) -> bool) -> Option<(&mut A, &Evaluation)> {
        self.pending
            .iter_mut()
            .find(|(action, _)| is_it(action))
            .map(|(action, prediction)| (action, &*prediction))
    }

    /// Takes the server's answer to an action, which is nearly always the oldest. Returns that
    /// action, and whether the answer left the world as predicted.
    pub fn handle_outcome(
        &mut self,
        is_it: impl Fn(&A) -> bool,
        outcome: &Evaluation,
    ) -> Option<(A, bool)> {
        let at = self.pending.iter().position(|(action, _)| is_it(action))?;
        let (action, prediction) = self.pending.remove(at)?;
        Some((action, prediction.iter().flatten().eq(outcome.iter().flatten())))
    }

    /// Drops the copies of keys that no pending action wrote. Returns the writes that bring those
    /// keys to their stable values.
    pub fn release(&mut self) -> Vec<Write> {
        let written = |key: &Key| {
            let mut writes = self.pending.iter().flat_map(|(_, result)| result.iter().flatten());
            writes.any(|write| write.key == *key)
        };
        let released = self.copies.extract_if(.., |key, _| !written(key));
        let differing = released.filter(|(_, copies)| copies.stable != copies.shown);
        differing.map(|(key, copies)| Write { key, value: copies.stable }).collect()
    }

    /// Empties the queue. Returns the writes that restore the stable state, and the actions to
    /// predict again.
    pub fn roll_back(&mut self) -> (Vec<Write>, Vec<A>) {
        let actions = self.pending.drain(..).map(|(action, _)| action).collect();
        (self.release(), actions)
    }

    /// Whether the client shows a predicted value for any component of this entity.
    pub fn is_predicted(&self, id: NetId) -> bool {
        self.copies.range(id.keys()).next().is_some()
    }
}
