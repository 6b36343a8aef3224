//! Whether values can go from this server to another, and arrive as they were.

use ambit_core::{
    Kind,
    wire::{manifest::Manifest, messages::PROTOCOL_VERSION},
};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::values::crosses;
use crate::{
    io::transport::ServerEndpoint,
    shared::registry::{Registry, skipped::Loss},
};

/// What all the servers of a cluster must have in common.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Build {
    protocol: u32,
    takes_tokens: bool,
    manifest: Manifest,
}

impl Build {
    /// This server's.
    pub fn of(world: &World) -> Self {
        Self {
            protocol: PROTOCOL_VERSION,
            takes_tokens: world
                .get_resource::<ServerEndpoint>()
                .is_some_and(|endpoint| endpoint.key.is_some()),
            manifest: world.resource::<Registry>().manifest(),
        }
    }

    /// How `other` differs from this. `places` says where this one is, and where the other.
    pub fn difference(&self, other: &Self, places: [&str; 2]) -> Option<String> {
        if self.protocol != other.protocol {
            Some("they have different releases of Ambit".into())
        } else if self.takes_tokens != other.takes_tokens {
            Some("they differ in whether they take tokens".into())
        } else {
            self.manifest.difference_between(&other.manifest, places)
        }
    }
}

fn crossing_kinds(registry: &Registry) -> impl Iterator<Item = Kind> {
    registry.all_kinds().filter(|kind| crosses(registry, *kind))
}

/// A system that says whether all the replicated values of these masters can be encoded. If not, the game is told.
pub fn can_encode(InRef(masters): InRef<[Entity]>, world: &World, mut commands: Commands) -> bool {
    let registry = world.resource::<Registry>();
    for &entity in masters {
        for kind in crossing_kinds(registry) {
            if let Err(error) = registry.component(kind).capture(world, entity) {
                error.report_later(&mut commands);
                return false;
            }
        }
    }
    true
}

/// A system that tells the game of the skipped fields that these masters, just handed on, have left behind.
pub fn report_skipped(InRef(masters): InRef<[Entity]>, world: &World, mut commands: Commands) {
    let registry = world.resource::<Registry>();
    for component in crossing_kinds(registry).map(|kind| registry.component(kind)) {
        if let Some(&entity) = masters.iter().find(|master| component.is_on(world, **master))
            && let Some(error) = component.loss_error(entity, Loss::Handoff)
        {
            error.report_later(&mut commands);
        }
    }
}
