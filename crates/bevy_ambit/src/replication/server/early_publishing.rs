//! Encodes many masters' motions in the frame before a round, so that the round's own frame is shorter.
//!
//! A segment lasts some frames, so few must be encoded again. Other components wait for the round, since one that is
//! changed and changed back within it need not be sent at all.

use ambit_core::Kind;
use bevy::prelude::*;

use super::publish::publish_in_bulk;
use crate::replication::components::MasterTable;

/// Fewer masters than this take too little of a frame to matter.
const WORTH_MOVING: usize = 2_000;

/// After most of the work has had to be done twice, it is not tried for so many rounds.
const PAUSE_ROUNDS: u64 = 30;

#[derive(Resource, Default)]
pub(crate) struct EarlyPublishing {
    /// The kind of the motion, if the game replicates that.
    pub kind: Option<Kind>,
    /// A round that is split has short frames already, and then encoding some motions twice is only a cost.
    pub(super) was_round_split: bool,
    /// How many masters it has found touched since the last round.
    found: Option<usize>,
    paused_until_round: u64,
}

impl EarlyPublishing {
    pub(super) fn is_wanted(&self, masters: &MasterTable) -> bool {
        self.kind.is_some()
            && !self.was_round_split
            && self.found.is_none()
            && masters.rounds() >= self.paused_until_round
            && masters.touched_count() >= WORTH_MOVING
    }

    /// Call it before a round publishes.
    pub(super) fn begin_round(&mut self, masters: &MasterTable) {
        if self.found.take().is_some_and(|found| masters.touched_count() * 3 > found * 2) {
            self.paused_until_round = masters.rounds() + PAUSE_ROUNDS;
        }
    }
}

pub(super) fn publish_early(world: &mut World) {
    let found = world.resource::<MasterTable>().touched_count();
    let mut early = world.resource_mut::<EarlyPublishing>();
    early.found = Some(found);
    let wanted = early.kind;
    for touched in publish_in_bulk(world, |kind| Some(kind) == wanted) {
        world.resource_mut::<MasterTable>().put_back(touched);
    }
}
