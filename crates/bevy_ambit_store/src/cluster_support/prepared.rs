//! The writes of prepared cross-server actions, kept until a checkpoint stores their undo records.

use std::any::TypeId;

use bevy::prelude::*;
use bevy_ambit::{Motion, Pose};

use crate::{
    entities::stored_id,
    format::{Payload, Row, names},
    registry::StoredTypes,
    undo::{self, Change},
};

/// A master that an action has written since the last checkpoint.
pub(super) struct PreparedWrite {
    action: u64,
    entity: Entity,
    /// The values that it may have changed, by the indices of their types.
    before: Vec<(usize, Option<Payload>)>,
}

impl PreparedWrite {
    /// Captures the values that an action is about to write.
    pub fn capture(world: &World, action: u64, entity: Entity, components: &[TypeId]) -> Self {
        let moves = components.contains(&TypeId::of::<Motion>())
            || components.contains(&TypeId::of::<Pose>());
        let mut before = Vec::new();
        for (index, stored) in world.resource::<StoredTypes>().iter().enumerate() {
            let is_written = stored.name == names::DESPAWNED
                || (moves && stored.name == names::POSITION)
                || stored.sources.iter().any(|source| components.contains(source));
            if is_written
                && !stored.is_resource
                && let Ok(payload) = (stored.capture)(world, entity)
            {
                before.push((index, payload.filter(|payload| !payload.is_only_in_store())));
            }
        }
        Self { action, entity, before }
    }

    fn into_record(self, world: &World) -> Option<Row> {
        let Self { action, entity, before } = self;
        let id = stored_id(world, entity)?;
        let change = |(index, before): (usize, _)| {
            let stored = &world.resource::<StoredTypes>()[index];
            let after = (stored.capture)(world, entity).ok().flatten();
            Change { name: stored.name.clone(), before, after }
        };
        Some(undo::record(id, action, &Vec::from_iter(before.into_iter().map(change))))
    }
}

#[derive(Default)]
pub(super) struct PreparedWrites(Vec<PreparedWrite>);

impl PreparedWrites {
    pub fn push(&mut self, write: PreparedWrite) {
        self.0.push(write);
    }

    pub fn forget_action(&mut self, action: u64) {
        self.0.retain(|write| write.action != action);
    }

    /// Call it just before a checkpoint. No system has run since the actions were prepared.
    pub fn take_records(&mut self, world: &World) -> Vec<Row> {
        self.0.drain(..).filter_map(|write| write.into_record(world)).collect()
    }
}
