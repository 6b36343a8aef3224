//! Keeps each reference in a replica pointing at the right replica, or at a stand-in.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ambit_core::{Key, NetId};
use bevy::prelude::*;

use super::{ClientSession, replica};
use crate::OutOfView;

#[derive(Default)]
pub(super) struct References {
    targets: BTreeMap<Key, Vec<NetId>>,
    referrers: HashMap<NetId, BTreeSet<Key>>,
    pub stand_ins: HashMap<NetId, Entity>,
}

fn references(world: &mut World) -> &mut References {
    &mut world.resource_mut::<ClientSession>().into_inner().references
}

/// The entity for a reference to `id`.
pub(super) fn resolve(world: &mut World, id: NetId) -> Entity {
    if id == NetId::NONE {
        return Entity::PLACEHOLDER;
    }
    replica(world, id).or_else(|| references(world).stand_ins.get(&id).copied()).unwrap_or_else(
        || {
            let stand_in = world.spawn(OutOfView(crate::NetId(id))).id();
            references(world).stand_ins.insert(id, stand_in);
            stand_in
        },
    )
}

/// Notes what some keys now refer to, and then despawns the stand-ins that nothing needs any more.
pub(super) fn set_targets(world: &mut World, keys: impl IntoIterator<Item = (Key, Vec<NetId>)>) {
    let references = references(world);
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
    let mut unneeded = Vec::new();
    for id in former {
        if references.referrers.get(&id).is_some_and(BTreeSet::is_empty) {
            references.referrers.remove(&id);
            unneeded.extend(references.stand_ins.remove(&id));
        }
    }
    for stand_in in unneeded {
        super::despawn(world, stand_in);
    }
}

/// The keys of one entity that hold references.
pub(super) fn keys_of(world: &mut World, id: NetId) -> Vec<Key> {
    references(world).targets.range(id.keys()).map(|(key, _)| *key).collect()
}

/// The keys that refer to one entity.
pub(super) fn referrers(world: &mut World, id: NetId) -> Vec<Key> {
    references(world).referrers.get(&id).into_iter().flatten().copied().collect()
}
