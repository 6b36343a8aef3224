//! Tells the game when it writes a stored resource on a server that does not store the resources.
//!
//! A replicated one is a copy of the leader's, and a write to that is reported where it is undone.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::border::is_replicated_resource;

use super::Share;
use crate::{
    StoreError,
    changes::{Changes, bad_values},
    registry::{NO_ENTITY, StoredType, Types},
};

/// By the index of its type, each resource as this server first had it. `None` once it is reported.
#[derive(Default)]
pub(super) struct FirstValues(BTreeMap<usize, Option<u64>>);

fn fingerprint(world: &World, stored: &StoredType) -> Option<u64> {
    Some((stored.capture)(world, NO_ENTITY).ok()??.fingerprint())
}

/// Call it before each cut.
pub(super) fn report_writes(world: &mut World) {
    if !world.resource::<Changes>().leaves_resources {
        return;
    }
    for (index, stored) in world.resource::<Types>().clone().iter().enumerate() {
        if !stored.is_resource || is_replicated_resource(world, stored.sources[0]) {
            continue;
        }
        let Some(now) = fingerprint(world, stored) else { continue };
        let first = world.resource_mut::<Share>().into_inner().resources.0.entry(index);
        if first.or_insert(Some(now)).take_if(|first| *first != now).is_some() {
            bad_values::report(world, StoreError::NotLeading { name: stored.name.clone() });
        }
    }
}
