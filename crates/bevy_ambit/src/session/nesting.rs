//! Lets what observers ask for take effect in the middle of a step, before the rest of that step.

use bevy::prelude::*;

use crate::turn::{Turns, in_turn, step};

type Change = Box<dyn FnOnce(&mut World) + Send + Sync>;

/// Exists during [`run_nested`]: the changes to the session that wait for the enclosing step.
#[derive(Resource, Default)]
struct Postponed(Vec<Change>);

/// Runs `inner` and all the steps that it asks for, such as an observer's messages, without waiting
/// for the step in progress. A [`change`] to the session still waits.
pub(crate) fn run_nested(
    world: &mut World,
    inner: impl FnOnce(&mut World) + Send + Sync + 'static,
) {
    let outer = std::mem::take(&mut *world.resource_mut::<Turns>());
    world.init_resource::<Postponed>();
    in_turn(world, inner);
    let Postponed(changes) = world.remove_resource().unwrap_or_default();
    *world.resource_mut::<Turns>() = outer;
    for change in changes {
        in_turn(world, change);
    }
}

/// A command that starts or ends a session, or a client's part in one, in its turn.
pub(super) fn change(
    change: impl FnOnce(&mut World) + Send + Sync + 'static,
) -> impl FnOnce(&mut World) + Send + 'static {
    step(|world| match world.get_resource_mut::<Postponed>() {
        Some(mut postponed) => postponed.0.push(Box::new(change)),
        None => change(world),
    })
}
