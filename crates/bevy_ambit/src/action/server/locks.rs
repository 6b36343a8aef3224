//! Locks on keys, and what an action does when it meets one.

use std::collections::HashMap;

use ambit_core::{Key, ordering::Keys, rejection::Rejection};
use bevy::{ecs::entity::EntityHashSet, prelude::*};

use super::submission::Priority;
use crate::{
    replication::server::unseen::GoingUnseen,
    shared::{
        hierarchy::lineage,
        ids::{NetId, NetIds},
        level::Level,
        registry::kinds::EXISTS,
    },
};

/// Why keys are locked. Where several locks conflict with an action, the least of these decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(
    not(feature = "sharding"),
    expect(dead_code, reason = "a store and a cluster take the others")
)]
pub(crate) enum LockPurpose {
    /// People are deciding on an exchange. That takes long, so a conflicting action is refused.
    Exchange,
    /// An exact action has written them, and is being stored.
    Storing,
    /// An action that spans servers is being decided. At a participant it `is_prepared`: the keys
    /// hold its writes already.
    CrossServer { priority: Priority, is_prepared: bool },
}

struct Lock {
    holder: u64,
    writes: bool,
    level: Level,
    purpose: LockPurpose,
}

impl Lock {
    fn conflicts(&self, writes: bool, level: Level) -> bool {
        if !self.writes {
            return writes && (level >= Level::Medium || self.level == Level::Exact);
        }
        match self.purpose {
            LockPurpose::Exchange => writes || level == Level::Exact,
            LockPurpose::CrossServer { is_prepared: false, .. } => writes || level >= Level::Medium,
            LockPurpose::Storing | LockPurpose::CrossServer { is_prepared: true, .. } => true,
        }
    }
}

#[derive(Resource, Default)]
pub(crate) struct Locks(HashMap<Key, Vec<Lock>>);

impl Locks {
    pub fn take(&mut self, holder: u64, keys: &Keys, level: Level, purpose: LockPurpose) {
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

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Why this key is locked, once for each holder.
    #[cfg(feature = "durability")]
    pub fn purposes(&self, key: Key) -> impl Iterator<Item = LockPurpose> {
        self.on(key).map(|lock| lock.purpose)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    fn on(&self, key: Key) -> impl Iterator<Item = &Lock> {
        self.0.get(&key).into_iter().flatten()
    }
}

/// A lock hears of a system's change only when that is published.
pub(crate) fn keep_locked_awake(
    InMut(GoingUnseen(entities)): InMut<GoingUnseen>,
    locks: Res<Locks>,
    ids: Res<NetIds>,
) {
    let locked = EntityHashSet::from_iter(locks.0.keys().filter_map(|key| ids.find(key.0)));
    entities.retain(|entity| !locked.contains(entity));
}

/// The purpose of the lock that keeps an action with these keys from running now, if one does.
pub(crate) fn find_conflict(world: &World, keys: &Keys, level: Level) -> Option<LockPurpose> {
    let locks = world.resource::<Locks>();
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
pub(crate) fn check_unlocked(world: &World, keys: &Keys, level: Level) -> Result<(), Rejection> {
    match find_conflict(world, keys, level) {
        Some(_) => Err(Rejection::Locked),
        None => Ok(()),
    }
}
