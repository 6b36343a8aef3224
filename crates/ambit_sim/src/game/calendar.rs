//! A resource, which the leading server writes.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::leading;
use bevy_ambit_store::prelude::*;
use serde::{Deserialize, Serialize};

use super::{ledger, stamp};
use crate::ledger::{Attribute, Value};

/// Stands for the world in the ledger, where an entity's id would be.
pub const WORLD: u16 = u16::MAX;

#[derive(Resource, Clone, Serialize, Deserialize)]
struct Day(u8);

pub fn plugin(app: &mut App) {
    app.replicate_resource::<Day>().persist_resource(Persist::<Day>::named("day"));
}

/// Returns `None` if this server does not lead.
pub fn set_day(world: &mut World, day: u8) -> Option<()> {
    world.run_system_cached(leading).ok()?.then_some(())?;
    world.insert_resource(Day(day));
    let stamp = stamp(world, Level::Low);
    ledger(world).write(stamp, WORLD, Attribute::Day, read_day(world));
    Some(())
}

pub fn read_day(world: &World) -> Value {
    world.get_resource::<Day>().map_or(Value::Absent, |day| Value::Text(day.0.to_string()))
}
