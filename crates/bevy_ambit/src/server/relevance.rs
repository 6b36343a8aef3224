//! Finds the clients that may hold a master, without asking them all.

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
    regions: Option<Regions>,
    /// Who has been given each master that an action has spawned since the last round.
    introduced: HashMap<Row, Entity>,
}

impl Relevance {
    pub(super) fn begin_round(&mut self, round: Round) {
        *self = Self { round, ..default() };
    }

    pub fn note_introduction(&mut self, row: Row, client: Entity) {
        self.introduced.insert(row, client);
    }
}

/// Every client that has any of these masters in view, and maybe others, in a repeatable order.
pub(crate) fn relevant_clients(world: &mut World, rows: Vec<Row>) -> Vec<Entity> {
    let find = |In(rows): In<Vec<Row>>,
                relevance: ResMut<Relevance>,
                masters: Res<MasterTable>,
                viewers: Query<&Viewing>| {
        let Relevance { round, regions, introduced } = relevance.into_inner();
        let regions =
            regions.get_or_insert_with(|| Regions::new(*round, viewers.iter().map(Viewing::lock)));
        let mut found = Vec::new();
        for row in rows {
            regions.find(&masters, row, &mut found);
            found.extend(introduced.get(&row).map(|client| ViewerId(client.to_bits())));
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
