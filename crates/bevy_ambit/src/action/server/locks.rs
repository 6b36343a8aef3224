//! Locks on keys, and what an action does when it meets one.

use std::{collections::HashMap, time::Duration};

use ambit_core::{Key, ordering::Keys};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::ServerActions;
use crate::{Level, NetId, NetIds, Rejection, motion::lineage, registry::EXISTS};

/// Orders the actions of a whole cluster by when they first arrived. The lesser goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Priority {
    pub arrived: Duration,
    pub serial: u64,
}

/// Why keys are locked. Where several locks conflict with an action, the least of these decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Purpose {
    /// People are deciding on an exchange. That takes long, so a conflicting action is refused.
    Exchange,
    /// An exact action has written them, and is being stored.
    Storing,
    /// An action that spans servers is being decided. At a participant it `is_prepared`: the keys
    /// hold its writes already.
    Joint { priority: Priority, is_prepared: bool },
}

struct Lock {
    holder: u64,
    writes: bool,
    level: Level,
    purpose: Purpose,
}

impl Lock {
    fn conflicts(&self, writes: bool, level: Level) -> bool {
        if !self.writes {
            return writes && (level >= Level::Medium || self.level == Level::Exact);
        }
        match self.purpose {
            Purpose::Exchange => writes || level == Level::Exact,
            Purpose::Joint { is_prepared: false, .. } => writes || level >= Level::Medium,
            Purpose::Storing | Purpose::Joint { is_prepared: true, .. } => true,
        }
    }
}

#[derive(Default)]
pub(super) struct Locks(HashMap<Key, Vec<Lock>>);

impl Locks {
    pub fn take(&mut self, holder: u64, keys: &Keys, level: Level, purpose: Purpose) {
        for key in &keys.reads {
            let lock = Lock { holder, writes: keys.may_write(key), level, purpose };
            self.0.entry(*key).or_default().push(lock);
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
        self.on(key).map(|lock| lock.holder)
    }

    /// Whether any key of an entity is locked, since then its existence is too.
    pub fn covers(&self, id: NetId) -> bool {
        self.0.contains_key(&(id.0, EXISTS))
    }

    /// Why another server's undecided action has locked this entity, if one has.
    pub fn borrower(&self, id: ambit_core::NetId) -> Option<Purpose> {
        let mut purposes = self.on((id, EXISTS)).map(|lock| lock.purpose);
        purposes.find(|purpose| matches!(purpose, Purpose::Joint { is_prepared: true, .. }))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    fn on(&self, key: Key) -> impl Iterator<Item = &Lock> {
        self.0.get(&key).into_iter().flatten()
    }
}

/// The purpose of the lock that keeps an action with these keys from running now, if one does.
pub(super) fn conflict(world: &World, keys: &Keys, level: Level) -> Option<Purpose> {
    let locks = &world.resource::<ServerActions>().locks;
    if locks.0.is_empty() {
        return None;
    }
    let on_keys = keys.reads.iter().flat_map(|key| {
        locks.on(*key).filter(move |lock| lock.conflicts(keys.may_write(key), level))
    });
    let mut least = on_keys.map(|lock| lock.purpose).min();

    // A despawn takes the entity's descendants with it.
    if keys.writes.iter().any(|key| key.1 == EXISTS) {
        let despawns =
            |entity| world.get(entity).is_some_and(|id: &NetId| keys.may_write(&(id.0, EXISTS)));
        let is_taken = |key: &Key| {
            let entity = world.resource::<NetIds>().find(key.0);
            entity.is_some_and(|entity| lineage(world, entity).any(despawns))
        };
        let taken = locks.0.iter().filter(|(key, _)| is_taken(key)).flat_map(|(_, locks)| locks);
        least = taken.map(|lock| lock.purpose).chain(least).min();
    }
    least
}

/// For an action that cannot wait.
pub(super) fn check_unlocked(world: &World, keys: &Keys, level: Level) -> Result<(), Rejection> {
    match conflict(world, keys, level) {
        Some(_) => Err(Rejection::Locked),
        None => Ok(()),
    }
}
