//! Whether values can go from this server to another, and arrive as they were.

use ambit_core::{
    Kind,
    wire::{manifest::Manifest, messages::PROTOCOL_VERSION},
};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Border, replicas::crosses};
use crate::{
    registry::{Loss, Registry},
    transport::Entrance,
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
            takes_tokens: world.get_resource::<Entrance>().is_some_and(|it| it.key.is_some()),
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
    (0..registry.kinds() as u16).map(Kind).filter(|kind| crosses(registry, *kind))
}

impl Border {
    /// Whether all the replicated values of these masters can be encoded. If not, the game is told.
    pub fn can_encode(world: &mut World, masters: &[Entity]) -> bool {
        let registry = world.resource::<Registry>().clone();
        for &entity in masters {
            for kind in crossing_kinds(&registry) {
                if let Err(error) = registry.component(kind).capture(world, entity) {
                    error.report(world);
                    return false;
                }
            }
        }
        true
    }

    /// Tells the game of the skipped fields that these masters, just handed on, have left behind.
    pub fn report_skipped(world: &mut World, masters: &[Entity]) {
        let registry = world.resource::<Registry>().clone();
        for component in crossing_kinds(&registry).map(|kind| registry.component(kind)) {
            if let Some(&entity) = masters.iter().find(|it| component.is_on(world, **it)) {
                component.report_loss(world, entity, Loss::Handoff);
            }
        }
    }
}
