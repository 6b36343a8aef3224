//! Tells the game when it writes a stored resource on a server that does not store the resources.
//!
//! A replicated one is a copy of the leader's, and a write to that is reported where it is undone.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::sharding::is_replicated_resource;

use crate::{
    changes::Changes,
    error::StoreError,
    registry::{NO_ENTITY, StoredType, StoredTypes},
};

/// The fingerprint of each resource as this server first had it, by the index of its type. It is
/// `None` once a write has been reported.
#[derive(Default)]
pub(super) struct ResourceWatch(BTreeMap<usize, Option<u64>>);

fn fingerprint(world: &World, stored: &StoredType) -> Option<u64> {
    Some((stored.capture)(world, NO_ENTITY).ok()??.fingerprint())
}

impl ResourceWatch {
    /// An error for each resource that has been written for the first time. Call it before each checkpoint.
    pub fn find_writes(&mut self, world: &World) -> Vec<StoreError> {
        let mut errors = Vec::new();
        if !world.resource::<Changes>().skips_resources {
            return errors;
        }
        for (index, stored) in world.resource::<StoredTypes>().iter().enumerate() {
            if !stored.is_resource || is_replicated_resource(world, stored.sources[0]) {
                continue;
            }
            let Some(now) = fingerprint(world, stored) else { continue };
            let first = self.0.entry(index).or_insert(Some(now));
            if first.take_if(|first| *first != now).is_some() {
                errors.push(StoreError::NotLeading { name: stored.name.clone() });
            }
        }
        errors
    }
}
