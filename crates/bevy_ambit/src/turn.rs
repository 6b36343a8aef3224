//! Keeps Ambit's own steps from running inside one another.
//!
//! Applying a replica or an action runs the game's observers, and those may submit an action or
//! end the session. Such a request waits until the step in progress has finished.

use std::collections::VecDeque;

use bevy::prelude::*;

#[derive(Resource, Default)]
pub(crate) struct Turns {
    waiting: VecDeque<Box<dyn FnOnce(&mut World) + Send + Sync>>,
    busy: bool,
}

/// Runs `step` now, or after the step in progress.
pub(crate) fn in_turn(world: &mut World, step: impl FnOnce(&mut World) + Send + Sync + 'static) {
    let Some(mut turns) = world.get_resource_mut::<Turns>() else {
        panic!("Ambit was used in an app without it; add `AmbitPlugins`");
    };
    if std::mem::replace(&mut turns.busy, true) {
        return turns.waiting.push_back(Box::new(step));
    }
    step(world);
    world.flush();
    while let Some(next) = world.resource_mut::<Turns>().waiting.pop_front() {
        next(world);
        world.flush();
    }
    world.resource_mut::<Turns>().busy = false;
}

/// A command that runs `step` [in its turn](in_turn).
pub(crate) fn step(
    step: impl FnOnce(&mut World) + Send + Sync + 'static,
) -> impl FnOnce(&mut World) + Send + 'static {
    move |world: &mut World| in_turn(world, step)
}
