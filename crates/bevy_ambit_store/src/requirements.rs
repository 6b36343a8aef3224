//! Required components, which Bevy puts back whenever what requires them is inserted.

use std::{any::TypeId, sync::Mutex};

use bevy::{ecs::archetype::ArchetypeId, platform::collections::HashMap, prelude::*};
use bevy_ambit::journal::count_required;

use crate::{backend::disk::lock, position, registry::Types};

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
        let (Ok(entity), components) = (world.get_entity(entity), world.components()) else {
            return false;
        };
        let archetype = entity.archetype();
        *lock(&self.known).entry(archetype.id()).or_insert_with(|| {
            let present = archetype.components().iter().filter_map(|id| components.get_info(*id));
            let mut required = present.flat_map(|info| info.required_components().iter_ids());
            components.get_id(self.required).is_some_and(|id| required.any(|it| it == id))
        })
    }
}

/// The indices of the stored types, each before any that requires it, so that no observer sees a
/// default in place of a stored value.
pub(crate) fn restoring_order(world: &World) -> Vec<usize> {
    let types = world.resource::<Types>();
    let mut order = Vec::from_iter(0..types.len());
    order.sort_by_cached_key(|&index| {
        let stored = &types[index];
        let is_ambits = stored.name.starts_with("ambit.");
        let required = if is_ambits { 0 } else { count_required(world, stored.sources[0]) };
        (stored.name != position::NAME, required)
    });
    order
}
