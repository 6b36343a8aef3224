//! The state of the game as JSON, for a test of the page.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use manhattan_people::{
    Walker,
    market::{Price, Purse},
};
use serde_json::{Map, Value, json};

/// The position and the values of each entity that `F` lets through, by its id. A test compares a page's with its servers'.
pub fn entities<F: bevy::ecs::query::QueryFilter>(world: &mut World) -> Map<String, Value> {
    let now = world.resource::<WorldClock>().now();
    let mut entities = world
        .query_filtered::<(&NetId, &Motion, Option<&Walker>, Option<&Purse>, Option<&Price>), F>();
    let describe = |(id, motion, walker, purse, price): (&NetId, &Motion, _, _, _)| {
        let values: (Option<&Walker>, Option<&Purse>, Option<&Price>) = (walker, purse, price);
        (id.to_string(), json!({ "at": motion.position_at(now).truncate(), "values": values }))
    };
    entities.iter(world).map(describe).collect()
}
