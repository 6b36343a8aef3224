//! Entities that are hidden from queries, by `Disabled` or by a game's own disabling component.
//! It is for Ambit's own crates, and may change in any release.

use bevy::{
    ecs::{
        entity_disabling::DefaultQueryFilters,
        observer::IntoObserver,
        query::{QueryData, QueryFilter},
    },
    prelude::*,
};

/// Whether `entity` has any disabling component.
pub fn is_disabled(world: &World, entity: Entity) -> bool {
    let Ok(entity) = world.get_entity(entity) else { return false };
    is_disabled_by(world.resource(), entity)
}

/// The same, for a caller that asks about several entities.
#[inline]
pub(crate) fn is_disabled_by(filters: &DefaultQueryFilters, entity: EntityRef) -> bool {
    filters.disabling_ids().any(|id| entity.contains_id(id))
}

/// Every query that `build` creates includes disabled entities, for as long as that query lasts.
///
/// No filter type can do this, since `Allow` must name each disabling component. `build` may call
/// `query_filtered`, add an observer, or run a cached system. It must not run a game's code, whose
/// new queries would include them too.
pub fn including_disabled<T>(world: &mut World, build: impl FnOnce(&mut World) -> T) -> T {
    let swap = |world: &mut World, filters| {
        let mut current = world.resource_mut::<DefaultQueryFilters>();
        std::mem::replace(current.bypass_change_detection(), filters)
    };
    let filters = swap(world, DefaultQueryFilters::empty());
    let built = build(world);
    swap(world, filters);
    built
}

/// Like `World::query_filtered`, with every disabled entity.
pub fn query_all<D: QueryData, F: QueryFilter>(world: &mut World) -> QueryState<D, F> {
    including_disabled(world, World::query_filtered)
}

pub(crate) trait DisablingAppExt {
    /// Adds an observer whose queries include disabled entities.
    fn add_observer_for_all<M>(&mut self, observer: impl IntoObserver<M>) -> &mut Self;
}

impl DisablingAppExt for App {
    fn add_observer_for_all<M>(&mut self, observer: impl IntoObserver<M>) -> &mut Self {
        including_disabled(self.world_mut(), |world| {
            world.add_observer(observer);
        });
        self
    }
}
