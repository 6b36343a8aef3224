//! The server's queue of actions that are ordered and not yet installed (SEVE, Algorithms 5 to 7).
//!
//! Conflicting actions are installed in the queue's order. Others may pass each other, which no
//! serial execution can tell, so that one slow client holds up only what it touches.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Key, model::HashMap};

/// An action's place in the queue.
pub type Order = u64;

/// The keys that an action may touch. Both lists are sorted, and `reads` includes `writes`.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Keys {
    /// What it may read.
    pub reads: Vec<Key>,
    /// What it may write.
    pub writes: Vec<Key>,
}

impl Keys {
    /// Whether it may write `key`.
    pub fn may_write(&self, key: &Key) -> bool {
        self.writes.binary_search(key).is_ok()
    }
}

/// A queued action.
pub struct Entry<T> {
    /// Its footprint.
    pub keys: Keys,
    /// One submitter's actions are installed in order, conflicting or not.
    pub submitter: u64,
    /// The caller's data.
    pub data: T,
}

/// What an evaluator needs in order to evaluate some actions.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Closure {
    /// The actions that it must evaluate.
    pub new: BTreeSet<Order>,
    /// The actions whose results it already has, and needs.
    pub known: BTreeSet<Order>,
    /// The keys whose installed values it needs, sorted.
    pub keys: Vec<Key>,
}

/// The queue.
pub struct ActionQueue<T> {
    entries: BTreeMap<Order, Entry<T>>,
    /// Who touches each key, oldest first, and whether they may write it.
    by_key: HashMap<Key, Vec<(Order, bool)>>,
    by_submitter: HashMap<u64, Vec<Order>>,
    last: Order,
}

impl<T> Default for ActionQueue<T> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            by_key: HashMap::default(),
            by_submitter: HashMap::default(),
            last: 0,
        }
    }
}

impl<T> ActionQueue<T> {
    /// Gives an action the next place.
    pub fn push(&mut self, entry: Entry<T>) -> Order {
        self.last += 1;
        for key in &entry.keys.reads {
            self.by_key.entry(*key).or_default().push((self.last, entry.keys.may_write(key)));
        }
        self.by_submitter.entry(entry.submitter).or_default().push(self.last);
        self.entries.insert(self.last, entry);
        self.last
    }

    /// Takes an action out, to install it.
    pub fn remove(&mut self, order: Order) -> Option<Entry<T>> {
        fn unlist<K: std::hash::Hash + Eq, V>(
            lists: &mut HashMap<K, Vec<V>>,
            key: &K,
            keep: impl Fn(&V) -> bool,
        ) {
            if let Some(list) = lists.get_mut(key) {
                list.retain(keep);
                if list.is_empty() {
                    lists.remove(key);
                }
            }
        }
        let entry = self.entries.remove(&order)?;
        for key in &entry.keys.reads {
            unlist(&mut self.by_key, key, |user| user.0 != order);
        }
        unlist(&mut self.by_submitter, &entry.submitter, |other| *other != order);
        Some(entry)
    }

    /// The actions, by their places.
    pub fn entries(&self) -> &BTreeMap<Order, Entry<T>> {
        &self.entries
    }

    /// The caller's data for one action.
    pub fn data_mut(&mut self, order: Order) -> Option<&mut T> {
        self.entries.get_mut(&order).map(|entry| &mut entry.data)
    }

    /// One submitter's actions, oldest first.
    pub fn of(&self, submitter: u64) -> &[Order] {
        self.by_submitter.get(&submitter).map_or(&[], Vec::as_slice)
    }

    fn users(&self, key: &Key, before: Order) -> impl Iterator<Item = (Order, bool)> + use<'_, T> {
        self.by_key.get(key).into_iter().flatten().copied().take_while(move |user| user.0 < before)
    }

    /// The earlier actions that must be installed before one with these keys.
    fn blockers<'a>(
        &'a self,
        keys: &'a Keys,
        submitter: Option<u64>,
        before: Order,
    ) -> impl Iterator<Item = Order> {
        let conflicts = keys.reads.iter().flat_map(move |key| {
            let writes = keys.may_write(key);
            self.users(key, before).filter(move |user| writes || user.1).map(|user| user.0)
        });
        let own = submitter.into_iter().flat_map(|submitter| self.of(submitter)).copied();
        own.take_while(move |order| *order < before).chain(conflicts)
    }

    /// Whether nothing earlier stands in the way of installing this action.
    pub fn is_ready(&self, order: Order) -> bool {
        let entry = &self.entries[&order];
        self.blockers(&entry.keys, Some(entry.submitter), order).next().is_none()
    }

    /// All that must be installed before an action that is not in the queue, oldest first.
    pub fn predecessors(&self, keys: &Keys, submitter: Option<u64>) -> BTreeSet<Order> {
        let mut found = BTreeSet::new();
        // Every action asks, and in most games none is ever queued.
        if self.entries.is_empty() {
            return found;
        }
        let mut open: Vec<_> = self.blockers(keys, submitter, Order::MAX).collect();
        while let Some(order) = open.pop() {
            if found.insert(order) {
                let entry = &self.entries[&order];
                open.extend(self.blockers(&entry.keys, Some(entry.submitter), order));
            }
        }
        found
    }

    /// The transitive closure of `targets` (Algorithm 6). The search does not go past an action
    /// that `is_known`, and gives up with `None` at one that `breaks` the chain (Algorithm 7).
    ///
    /// Unlike the paper's, it keeps a key that a known action writes, since that action may have
    /// been rejected, or may have left the key alone.
    pub fn closure(
        &self,
        targets: impl IntoIterator<Item = Order>,
        is_known: impl Fn(&Entry<T>) -> bool,
        mut breaks: impl FnMut(&Entry<T>) -> bool,
    ) -> Option<Closure> {
        let mut closure = Closure::default();
        let mut open = Vec::from_iter(targets);
        while let Some(order) = open.pop() {
            let entry = &self.entries[&order];
            if is_known(entry) {
                closure.known.insert(order);
            } else if closure.new.insert(order) {
                if breaks(entry) {
                    return None;
                }
                closure.keys.extend(&entry.keys.reads);
                for key in &entry.keys.reads {
                    open.extend(self.users(key, order).filter(|user| user.1).map(|user| user.0));
                }
            }
        }
        closure.keys.sort_unstable();
        closure.keys.dedup();
        Some(closure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Kind, NetId};

    fn keys(reads: &[u64], writes: &[u64]) -> Keys {
        let list = |ids: &[u64]| ids.iter().map(|id| (NetId(*id), Kind(0))).collect();
        Keys { reads: list(reads), writes: list(writes) }
    }

    /// 1 writes A. 2 reads A and writes B. 3 writes C. 4 reads B and writes D. 5 writes A again.
    fn queue() -> ActionQueue<bool> {
        let mut queue = ActionQueue::default();
        let footprints = [
            keys(&[1], &[1]),
            keys(&[1, 2], &[2]),
            keys(&[3], &[3]),
            keys(&[2, 4], &[4]),
            keys(&[1], &[1]),
        ];
        for (submitter, keys) in (0..).zip(footprints) {
            queue.push(Entry { keys, submitter, data: false });
        }
        queue
    }

    #[test]
    fn a_closure_follows_earlier_writers_and_stops_at_what_is_known() {
        let mut queue = queue();
        let closure = queue.closure([4], |entry| entry.data, |_| false).unwrap();
        assert_eq!((closure.new, closure.keys.len()), ([1, 2, 4].into(), 3));
        assert_eq!(queue.closure([4], |_| false, |entry| entry.submitter == 0), None);

        *queue.data_mut(2).unwrap() = true;
        let closure = queue.closure([4], |entry| entry.data, |_| false).unwrap();
        assert_eq!((closure.new, closure.known, closure.keys.len()), ([4].into(), [2].into(), 2));
    }

    #[test]
    fn a_write_waits_for_earlier_readers_too() {
        let mut queue = queue();
        assert_eq!(queue.predecessors(&keys(&[1], &[]), None), [1, 2, 5].into());
        queue.remove(1);
        assert_eq!([2, 3, 4, 5].map(|order| queue.is_ready(order)), [true, true, false, false]);
    }
}
