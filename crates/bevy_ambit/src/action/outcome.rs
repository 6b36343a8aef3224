//! Tells the game what became of an action that it has submitted.

use ambit_core::rejection::Rejection;
use bevy::prelude::*;

use super::events::Outcome;
use crate::shared::{level::Level, stats::AmbitStats};

/// Tells the game what became of an action.
pub(crate) struct Resolver(pub(super) Box<dyn FnOnce(&mut World, Outcome) + Send + Sync>);

impl Resolver {
    pub fn resolve(self, world: &mut World, result: Result<(), Rejection>, as_predicted: bool) {
        let success = if as_predicted { Outcome::Confirmed } else { Outcome::Corrected };
        self.0(world, result.map_or_else(Outcome::Rejected, |()| success));
    }
}

impl AmbitStats {
    pub(super) fn count_outcome(&mut self, level: Level, outcome: &Outcome) {
        let level = &mut self.levels[level as usize];
        let (total, of_level) = match outcome {
            Outcome::Confirmed => (&mut self.actions_confirmed, &mut level.confirmed),
            Outcome::Corrected => (&mut self.actions_corrected, &mut level.corrected),
            Outcome::Rejected(_) => (&mut self.actions_rejected, &mut level.rejected),
        };
        *total += 1;
        *of_level += 1;
        self.actions_pending -= 1;
    }
}
