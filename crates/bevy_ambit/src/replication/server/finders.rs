//! Looks for the changes of each of many component types, and passes over the types that no entity has ever had.

use bevy::prelude::*;

/// Whether any entity has ever had a `T`.
pub(crate) fn has_been_used<T: Component>(world: &World) -> bool {
    let id = world.component_id::<T>();
    id.is_some_and(|id| world.archetypes().component_index().contains_key(&id))
}

type Find<Found> = Box<dyn FnMut(&mut World, &mut Found) + Send + Sync>;

struct Finder<Found> {
    has_been_used: fn(&World) -> bool,
    is_in_use: bool,
    find: Find<Found>,
}

/// A search for each type, which adds to a `Found`.
pub(super) struct Finders<Found> {
    finders: Vec<Finder<Found>>,
    /// How many archetypes there were when it last asked which types are in use.
    archetypes: usize,
}

impl<Found> Default for Finders<Found> {
    fn default() -> Self {
        Self { finders: Vec::new(), archetypes: 0 }
    }
}

impl<Found> Finders<Found> {
    pub fn add<T: Component>(
        &mut self,
        find: impl FnMut(&mut World, &mut Found) + Send + Sync + 'static,
    ) {
        let find = Box::new(find);
        self.finders.push(Finder { has_been_used: has_been_used::<T>, is_in_use: false, find });
        self.archetypes = 0;
    }

    pub fn run(&mut self, world: &mut World, found: &mut Found) {
        let archetypes = world.archetypes().len();
        let has_new_archetypes = std::mem::replace(&mut self.archetypes, archetypes) != archetypes;
        for finder in &mut self.finders {
            if has_new_archetypes && !finder.is_in_use {
                finder.is_in_use = (finder.has_been_used)(world);
            }
            if finder.is_in_use {
                (finder.find)(world, found);
            }
        }
    }
}
