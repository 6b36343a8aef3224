//! Notices when an installed action may have changed what is in a queued action's area.

use ambit_core::{NetId, ordering::Entry};
use bevy::prelude::*;

use super::queue::{OrderedActions, Queued};
use crate::{motion::segment::Motion, shared::registry::kinds::EXISTS};

/// How far a segment that only continues another may be from it, since origins are rounded.
const ROUNDING: f32 = 0.05;

/// An action's write to an entity's `Motion`.
pub(crate) struct Move {
    pub id: NetId,
    pub old: Option<Motion>,
    pub new: Option<Motion>,
    /// Where the entity now is, if it has no replicated parent.
    pub position: Option<Vec3>,
    /// The remote client whose action it was.
    pub client: Option<Entity>,
}

impl Move {
    /// Whether an ordered action's area, which was resolved before this move, may hold other entities now.
    fn outdates(&self, Entry { keys, data, .. }: &Entry<Queued>) -> bool {
        let motions = self.old.zip(self.new);
        // A blast that follows its own client's teleport must not go off where the player was.
        let is_displaced = || {
            motions.is_none_or(|(old, new)| {
                old.position_at(data.ordered_at).distance(new.position_at(data.ordered_at))
                    > ROUNDING
            })
        };
        let enters_or_leaves = |position: Vec3| {
            keys.reads.binary_search(&(self.id, EXISTS)).is_ok()
                || data
                    .plan
                    .reach
                    .is_some_and(|reach| reach.centre.distance(position) <= reach.radius)
        };
        data.plan.has_area
            && ((self.client == Some(data.client) && is_displaced())
                || (self.is_jump() && self.position.is_some_and(enters_or_leaves)))
    }

    /// Whether it spawns or teleports the entity. Only that concerns other clients' actions: if walking did, the
    /// server would evaluate much of a crowd.
    fn is_jump(&self) -> bool {
        self.new.is_some_and(|new| self.old.is_none_or(|old| new.0.teleported_since(&old.0)))
    }
}

impl OrderedActions {
    /// Marks the actions whose areas must be resolved again before they are installed.
    pub fn note_move(&mut self, moved: &Move) {
        if self.entries().is_empty() {
            return;
        }
        let candidates = match moved.client {
            _ if moved.is_jump() => self.entries().keys().copied().collect(),
            Some(client) => self.of(client.to_bits()).to_vec(),
            None => return,
        };
        for order in candidates {
            if moved.outdates(&self.entries()[&order])
                && let Some(queued) = self.data_mut(order)
            {
                queued.area_is_stale = true;
            }
        }
    }
}
