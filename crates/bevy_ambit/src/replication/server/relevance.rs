//! Finds the clients that hold a master or may see its despawn, without asking them all.

use std::sync::OnceLock;

use ambit_core::{
    NetId,
    masters::Row,
    viewer::{Regions, Round},
};
use bevy::prelude::*;

use super::view::{ClientView, HolderIndex};

#[derive(Resource, Default)]
pub(crate) struct Relevance {
    round: Round,
    /// Made when first needed after a round, since many games never need it.
    regions: OnceLock<Regions>,
}

impl Relevance {
    pub(super) fn note_round(&mut self, round: Round) {
        *self = Self { round, ..default() };
    }

    /// Where every viewer was looking in the last round.
    pub fn regions(&self, viewers: &Query<&ClientView>) -> &Regions {
        self.regions.get_or_init(|| Regions::new(self.round, viewers.iter().map(ClientView::lock)))
    }
}

/// Every client that has any of these masters in view, in a repeatable order.
pub(crate) fn relevant_clients(
    holders: &HolderIndex,
    masters: impl IntoIterator<Item = (Row, NetId)>,
) -> Vec<Entity> {
    holders.of(masters.into_iter()).into_iter().map(|viewer| Entity::from_bits(viewer.0)).collect()
}
