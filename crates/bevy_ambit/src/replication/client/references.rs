//! Keeps a record of what each replica refers to, so that a stand-in lasts for as long as it is needed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ambit_core::{Key, NetId};
use bevy::prelude::*;

use super::diverted::unlink_diverted;
use crate::replication::stand_ins::StandIns;

#[derive(Resource, Default)]
pub(crate) struct References {
    targets: BTreeMap<Key, Vec<NetId>>,
    referrers: HashMap<NetId, BTreeSet<Key>>,
}

impl References {
    pub fn has(&self, key: Key) -> bool {
        self.targets.contains_key(&key)
    }

    /// The keys of one entity that hold references.
    pub fn keys_of(&self, id: NetId) -> impl Iterator<Item = Key> {
        self.targets.range(id.keys()).map(|(key, _)| *key)
    }

    /// The keys that refer to one entity.
    pub fn referrers(&self, id: NetId) -> impl Iterator<Item = Key> {
        self.referrers.get(&id).into_iter().flatten().copied()
    }
}

/// Notes what some keys now refer to, and then despawns the stand-ins that nothing needs any more.
pub(crate) fn set_targets(
    In(keys): In<Vec<(Key, Vec<NetId>)>>,
    mut references: ResMut<References>,
    mut stand_ins: ResMut<StandIns>,
    mut commands: Commands,
) {
    let mut former = Vec::new();
    for (key, new) in keys {
        for id in references.targets.remove(&key).unwrap_or_default() {
            references.referrers.entry(id).or_default().remove(&key);
            former.push(id);
        }
        for id in &new {
            references.referrers.entry(*id).or_default().insert(key);
        }
        if !new.is_empty() {
            references.targets.insert(key, new);
        }
    }
    for id in former {
        if references.referrers.get(&id).is_some_and(BTreeSet::is_empty) {
            references.referrers.remove(&id);
            if let Some(stand_in) = stand_ins.by_id.remove(&id) {
                commands.queue(move |world: &mut World| {
                    _ = unlink_diverted(world, |target| target == id)
                });
                commands.entity(stand_in).try_despawn();
            }
        }
    }
}
