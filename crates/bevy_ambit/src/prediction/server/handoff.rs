//! Lets a client's inputs go on at another server from where they stopped at the last.
//!
//! Its entities wait there for its first input, and so go through the same ticks as the client has predicted.

#[cfg(feature = "sharding")]
use ambit_core::tick::input_buffer::InputProgress;
use bevy::prelude::*;

use super::stream::{InheritedInputs, Streams};
#[cfg(feature = "sharding")]
use crate::{
    motion::tracking::is_moved_by_systems,
    prediction::placement::{is_valid, placement, set_placement},
    replication::components::ControlledBy,
};
use crate::{
    prediction::simulate::Simulated, replication::components::Controls, shared::ids::Owned,
};

/// How many ticks a client's entities wait for it. It could not replay more.
const LONGEST_WAIT: u32 = 48;

/// Where another server should go on from, if the client sends inputs.
#[cfg(feature = "sharding")]
pub(crate) fn input_progress(world: &World, client: Entity) -> Option<InputProgress> {
    world.get_resource::<Streams>()?.0.get(&client)?.inputs.progress()
}

/// The exact place of a master that will wait for its client's inputs. Its segment would be rounded, and would coast on.
#[cfg(feature = "sharding")]
pub(crate) fn waiting_placement(world: &World, entity: Entity) -> Option<Transform> {
    input_progress(world, world.get::<ControlledBy>(entity)?.0)?;
    placement(world, entity).filter(|_| is_moved_by_systems(world, entity))
}

/// Puts a master that has been handed here where it waits.
#[cfg(feature = "sharding")]
pub(crate) fn place_waiting(world: &mut World, entity: Entity, at: Transform) {
    if is_valid(&at) {
        set_placement(world, entity, at);
    }
}

pub(super) fn await_inputs(
    mut arrivals: Query<(Entity, &mut InheritedInputs, Option<&Controls>)>,
    owned: Query<Entity, With<Owned>>,
    streams: Res<Streams>,
    mut commands: Commands,
) {
    for (client, mut inherited, controls) in &mut arrivals {
        inherited.ticks_waited += 1;
        let has_inputs = streams.0.get(&client).is_some_and(|stream| stream.inputs.can_start());
        let waits = !has_inputs && inherited.ticks_waited <= LONGEST_WAIT;
        for entity in owned.iter_many(controls.into_iter().flat_map(|all| all.iter())) {
            if waits {
                commands.entity(entity).try_remove::<Simulated>();
            } else {
                commands.entity(entity).try_insert(Simulated);
            }
        }
        if !waits {
            commands.entity(client).try_remove::<InheritedInputs>();
        }
    }
}
