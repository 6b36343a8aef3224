//! Required components, which Bevy puts back whenever what requires them is inserted.

use std::{any::TypeId, sync::Mutex};

use bevy::{ecs::archetype::ArchetypeId, platform::collections::HashMap, prelude::*};

use crate::mutex::lock;

/// Tells whether an entity's components require one type. The answer is the same for a whole archetype.
pub(crate) struct Requirement {
    required: TypeId,
    known: Mutex<HashMap<ArchetypeId, bool>>,
}

impl Requirement {
    pub fn of<T: 'static>() -> Self {
        Self { required: TypeId::of::<T>(), known: default() }
    }

    pub fn holds_for(&self, world: &World, entity: Entity) -> bool {
        let Ok(entity) = world.get_entity(entity) else { return false };
        let components = world.components();
        let archetype = entity.archetype();
        *lock(&self.known).entry(archetype.id()).or_insert_with(|| {
            let present = archetype.components().iter().filter_map(|id| components.get_info(*id));
            let mut required = present.flat_map(|info| info.required_components().iter_ids());
            components.get_id(self.required).is_some_and(|id| required.any(|other| other == id))
        })
    }
}
