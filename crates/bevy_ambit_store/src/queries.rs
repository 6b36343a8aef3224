//! Queries for code that has the whole world, and runs in every frame or round. Making one afresh
//! visits every archetype.

use bevy::{
    ecs::query::{QueryData, QueryFilter},
    prelude::*,
};
use bevy_ambit::disabling::query_all;

/// It is empty while the query is in use.
#[derive(Resource)]
struct Cached<D: QueryData + 'static, F: QueryFilter + 'static, const INCLUDES_DISABLED: bool>(
    Option<Box<QueryState<D, F>>>,
);

/// Gives `work` a query that is kept from one call to the next.
pub fn with_query<D: QueryData + 'static, F: QueryFilter + 'static, T>(
    world: &mut World,
    work: impl FnOnce(&mut World, &mut QueryState<D, F>) -> T,
) -> T {
    with_cached::<D, F, false, T>(world, work)
}

/// Like [`with_query`], with every disabled entity.
pub fn with_query_all<D: QueryData + 'static, F: QueryFilter + 'static, T>(
    world: &mut World,
    work: impl FnOnce(&mut World, &mut QueryState<D, F>) -> T,
) -> T {
    with_cached::<D, F, true, T>(world, work)
}

fn with_cached<D: QueryData + 'static, F: QueryFilter + 'static, const ALL: bool, T>(
    world: &mut World,
    work: impl FnOnce(&mut World, &mut QueryState<D, F>) -> T,
) -> T {
    let cached = world.get_resource_mut::<Cached<D, F, ALL>>().and_then(|mut it| it.0.take());
    let mut query = cached
        .unwrap_or_else(|| Box::new(if ALL { query_all(world) } else { world.query_filtered() }));
    let result = work(world, &mut query);
    match world.get_resource_mut::<Cached<D, F, ALL>>() {
        Some(mut cached) => cached.0 = Some(query),
        None => world.insert_resource(Cached::<D, F, ALL>(Some(query))),
    }
    result
}
