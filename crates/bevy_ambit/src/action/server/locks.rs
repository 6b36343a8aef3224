//! Locks on keys. Nothing ever waits for one, so there is no deadlock: a conflicting action is refused.

use std::collections::HashMap;

use ambit_core::{Key, ordering::Keys};
use bevy::prelude::*;

use super::ServerActions;
use crate::{Level, NetId, NetIds, Rejection, motion::lineage, registry::EXISTS};

struct Lock {
    holder: u64,
    writes: bool,
    /// Its holder is another server's action, which is about to be decided.
    is_sealed: bool,
    level: Level,
}

impl Lock {
    fn refuses(&self, writes: bool, level: Level) -> bool {
        let is_serialised = level >= Level::Medium;
        let bars_writes = self.writes || is_serialised || self.level == Level::Exact;
        let bars_reads =
            self.writes && (level == Level::Exact || (is_serialised && self.is_sealed));
        bars_reads || (writes && bars_writes)
    }
}

#[derive(Default)]
pub(super) struct Locks(HashMap<Key, Vec<Lock>>);

impl Locks {
    pub fn take(&mut self, holder: u64, keys: &Keys, level: Level, is_sealed: bool) {
        for key in &keys.reads {
            self.0.entry(*key).or_default().push(Lock {
                holder,
                writes: keys.may_write(key),
                is_sealed,
                level,
            });
        }
    }

    pub fn free(&mut self, holder: u64, keys: &Keys) {
        for key in &keys.reads {
            let locks = self.0.entry(*key).or_default();
            locks.retain(|lock| lock.holder != holder);
            if locks.is_empty() {
                self.0.remove(key);
            }
        }
    }

    pub fn holders(&self, key: Key) -> impl Iterator<Item = u64> {
        self.0.get(&key).into_iter().flatten().map(|lock| lock.holder)
    }

    /// Whether any key of an entity is locked, since then its existence is too.
    pub fn covers(&self, id: NetId) -> bool {
        self.0.contains_key(&(id.0, EXISTS))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

/// Nobody may write a key that an exchange has locked, and no exchange may rely on a key that another
/// will write. An action that spans servers keeps out those of level medium and above in the same
/// way, and the lower ones only from what it writes.
pub(super) fn check_unlocked(world: &World, keys: &Keys, level: Level) -> Result<(), Rejection> {
    let locks = &world.resource::<ServerActions>().locks.0;
    if locks.is_empty() {
        return Ok(());
    }
    let conflicts = |key| {
        locks.get(key).into_iter().flatten().any(|lock| lock.refuses(keys.may_write(key), level))
    };
    // A despawn takes the entity's descendants with it.
    let despawns =
        |entity| world.get(entity).is_some_and(|id: &NetId| keys.may_write(&(id.0, EXISTS)));
    let mut locked = locks.keys().filter_map(|key| world.resource::<NetIds>().find(key.0));
    let takes_a_locked_entity = keys.writes.iter().any(|key| key.1 == EXISTS)
        && locked.any(|entity| lineage(world, entity).any(despawns));
    if takes_a_locked_entity || keys.reads.iter().any(conflicts) {
        Err(Rejection::Locked)
    } else {
        Ok(())
    }
}
