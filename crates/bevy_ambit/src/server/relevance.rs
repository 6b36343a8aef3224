//! Finds the clients that may hold a master, without asking them all.

use std::sync::OnceLock;

use ambit_core::{
    ViewerId,
    masters::Row,
    viewer::{Regions, Round},
};
use bevy::{platform::collections::HashMap, prelude::*};

use super::{MasterTable, Viewing};

#[derive(Resource, Default)]
pub(crate) struct Relevance {
    round: Round,
    /// Made when first needed after a round, since many games never need it.
    regions: OnceLock<Regions>,
    /// Who has been given each master that an action has spawned since the last round.
    introduced: HashMap<Row, Entity>,
}

impl Relevance {
    pub(super) fn begin_round(&mut self, round: Round) {
        *self = Self { round, ..default() };
    }

    /// Where every viewer was looking in the last round.
    pub fn regions(&self, viewers: &Query<&Viewing>) -> &Regions {
        self.regions.get_or_init(|| Regions::new(self.round, viewers.iter().map(Viewing::lock)))
    }

    pub fn note_introduction(&mut self, row: Row, client: Entity) {
        self.introduced.insert(row, client);
    }
}

/// Every client that has any of these masters in view, and maybe others, in a repeatable order.
pub(crate) fn relevant_clients(world: &mut World, rows: Vec<Row>) -> Vec<Entity> {
    let find = |In(rows): In<Vec<Row>>,
                relevance: Res<Relevance>,
                masters: Res<MasterTable>,
                viewers: Query<&Viewing>| {
        let regions = relevance.regions(&viewers);
        let mut found = Vec::new();
        for row in rows {
            regions.find(&masters, row, &mut found);
            found.extend(relevance.introduced.get(&row).map(|client| ViewerId(client.to_bits())));
            // Global masters each add every client.
            if found.len() > 2 * regions.viewers() {
                found.sort_unstable();
                found.dedup();
            }
        }
        found.sort_unstable();
        found.dedup();
        found.into_iter().map(|viewer| Entity::from_bits(viewer.0)).collect::<Vec<_>>()
    };
    world.run_system_cached_with(find, rows).expect("its data always exists")
}
