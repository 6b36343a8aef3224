//! The predicted entities' states after each of the latest ticks.

use std::collections::{BTreeMap, VecDeque};

use ambit_core::{NetId, tick::input_history::MAX_HISTORY};
use bevy::prelude::*;

use super::{existence::is_alive, timelines::Timelines};
use crate::{
    prediction::{
        settings::TickSettings,
        types::{TickType, TickTypes},
    },
    shared::registry::component::Boxed,
};

/// One entity after one tick.
pub(super) struct Past {
    pub is_alive: bool,
    /// In the order of the types.
    pub values: Vec<Option<Boxed>>,
}

pub(super) struct Record {
    /// The number of its tick's input.
    pub input: u64,
    /// How many presses had been taken by its end.
    pub presses: u64,
    pub entities: BTreeMap<NetId, Past>,
}

#[derive(Resource, Default)]
pub(super) struct History {
    /// Oldest first.
    records: VecDeque<Record>,
    /// How many presses the ticks so far have taken.
    pub presses: u64,
    /// Each rollback adds one to it, and each snapshot that needs none takes one off.
    pub rollback_score: u32,
}

impl History {
    pub fn get(&self, input: u64) -> Option<&Record> {
        self.records.get(self.records.binary_search_by_key(&input, |record| record.input).ok()?)
    }

    pub fn clear(&mut self) {
        self.records.clear();
    }
}

pub(super) fn max_rollback(settings: &TickSettings) -> u64 {
    u64::from(settings.max_rollback_ticks).min(MAX_HISTORY as u64)
}

/// Records the present state as that after `input`, in place of any record of that or a later one.
pub(super) fn record(In(input): In<u64>, mut params: ParamSet<(&World, ResMut<History>)>) {
    let world = params.p0();
    let past = |(id, entity): (NetId, Entity)| {
        let read = |known: &TickType| {
            let is_kept = (known.is_predicted || known.is_rolled_back) && known.belongs_to(id);
            is_kept.then(|| (known.read)(world, entity)).flatten()
        };
        (
            id,
            Past {
                is_alive: is_alive(world, entity),
                values: world.resource::<TickTypes>().iter().map(read).collect(),
            },
        )
    };
    let entities = world.resource::<Timelines>().predicted().map(past).collect();
    let oldest = input.saturating_sub(max_rollback(world.resource()));
    let mut history = params.p1();
    let presses = history.presses;
    history.records.retain(|record| (oldest..input).contains(&record.input));
    history.records.push_back(Record { input, presses, entities });
}
