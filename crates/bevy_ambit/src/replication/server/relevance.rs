//! Finds the clients that may hold a master, without asking them all.

use std::sync::OnceLock;

use ambit_core::{
    masters::Row,
    viewer::{Regions, Round},
};
use bevy::{platform::collections::HashMap, prelude::*};
use smallvec::SmallVec;

use super::view::ClientView;
use crate::replication::components::{MasterTable, viewer_id};

#[derive(Resource, Default)]
pub(crate) struct Relevance {
    round: Round,
    /// Made when first needed after a round, since many games never need it.
    regions: OnceLock<Regions>,
    /// Who has been given each master that has been spawned since the last round.
    introduced: HashMap<Row, SmallVec<[Entity; 1]>>,
}

impl Relevance {
    pub(super) fn begin_round(&mut self, round: Round) {
        *self = Self { round, ..default() };
    }

    /// Where every viewer was looking in the last round.
    pub fn regions(&self, viewers: &Query<&ClientView>) -> &Regions {
        self.regions.get_or_init(|| Regions::new(self.round, viewers.iter().map(ClientView::lock)))
    }

    pub fn note_introduction(&mut self, row: Row, client: Entity) {
        self.introduced.entry(row).or_default().push(client);
    }
}

/// Every client that has any of these masters in view, and maybe others, in a repeatable order.
pub(crate) fn relevant_clients(
    relevance: &Relevance,
    masters: &MasterTable,
    viewers: &Query<&ClientView>,
    rows: impl IntoIterator<Item = Row>,
) -> Vec<Entity> {
    let rows = Vec::from_iter(rows);
    let mut found = Vec::from_iter(
        rows.iter()
            .filter_map(|row| relevance.introduced.get(row))
            .flatten()
            .copied()
            .map(viewer_id),
    );
    relevance.regions(viewers).find(masters, rows.into_iter(), &mut found);
    found.sort_unstable();
    found.dedup();
    found.into_iter().map(|viewer| Entity::from_bits(viewer.0)).collect()
}
