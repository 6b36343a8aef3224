//! Warns of set-ups in which a client sees less than the game most likely means it to.
//!
//! Each can be intended, so none is an [`AmbitError`](crate::AmbitError), and each is logged once.

use bevy::{ecs::entity::EntityHashSet, prelude::*};

use super::{early_publishing::EarlyPublishing, round::RoundStarting, view::ClientView};
use crate::{
    connection::events::LocalClient,
    replication::{
        components::{ControlledBy, MasterRow, MasterTable, Replicated},
        zones::Pivots,
    },
    shared::{hooks::HookAppExt, registry::Registry},
};

/// The checks run in one round of this many. What two checks in a row find is no passing state.
const CHECK_EVERY: u64 = 20;

pub(super) fn plugin(app: &mut App) {
    let is_due = |world: &World, _: &RoundStarting| {
        (world.resource::<MasterTable>().rounds() + 1).is_multiple_of(CHECK_EVERY)
    };
    app.add_hook_if(is_due, check_pivots)
        .add_hook_if(is_due, check_controlled)
        .add_hook_if(is_due, check_transforms);
}

/// The entities that the last check found at fault.
#[derive(Default)]
struct Suspects {
    found: EntityHashSet,
    has_warned: bool,
}

impl Suspects {
    /// Returns one that was found last time too, unless it has done that before.
    fn confirm(&mut self, found: impl Iterator<Item = Entity>) -> Option<Entity> {
        if self.has_warned {
            return None;
        }
        let earlier = std::mem::replace(&mut self.found, found.collect());
        let confirmed = self.found.iter().copied().filter(|entity| earlier.contains(entity)).min();
        self.has_warned = confirmed.is_some();
        confirmed
    }
}

fn check_pivots(
    _: InMut<RoundStarting>,
    clients: Query<Entity, (With<ClientView>, Without<Pivots>, Without<LocalClient>)>,
    placed: Query<(), (With<MasterRow>, With<Transform>, Without<ControlledBy>)>,
    mut suspects: Local<Suspects>,
) {
    if let Some(client) = suspects.confirm(clients.iter().filter(|_| !placed.is_empty())) {
        warn!(
            "client {client} has no pivot, so it sees nothing that has a position, but for what it controls; \
             give its avatar `Pivot::of(client)` and `ConsistencyZones`"
        );
    }
}

fn check_controlled(
    _: InMut<RoundStarting>,
    unreplicated: Query<(Entity, &ControlledBy), Without<Replicated>>,
    remote: Query<(), (With<ClientView>, Without<LocalClient>)>,
    mut suspects: Local<Suspects>,
) {
    let found = unreplicated.iter().filter(|(_, controller)| remote.contains(controller.0));
    if let Some(entity) = suspects.confirm(found.map(|(entity, _)| entity)) {
        warn!(
            "entity {entity} is `ControlledBy` a client that cannot see it or act through it; add `Replicated`"
        );
    }
}

fn check_transforms(
    _: InMut<RoundStarting>,
    placed: Query<(), (With<MasterRow>, With<Transform>)>,
    moved: Query<Entity, (With<MasterRow>, Changed<Transform>)>,
    (registry, motion): (Res<Registry>, Res<EarlyPublishing>),
    mut suspects: Local<Suspects>,
) {
    if motion.kind.is_some() || placed.is_empty() || suspects.has_warned {
        return;
    }
    if registry.kind_of::<Transform>().is_none() {
        suspects.has_warned = true;
        warn!(
            "replicated entities have a `Transform` that no client gets; call \
             `replicate_motion::<Transform>()` on both sides"
        );
    } else if let Some(entity) = suspects.confirm(moved.iter()) {
        warn!(
            "entity {entity} moves, and its `Transform` is replicated as a plain component, which changes in \
             steps; for smooth motion call `replicate_motion::<Transform>()` in place of `replicate`"
        );
    }
}
