//! Keeps Ambit from being re-entered: each of its steps runs to completion before the next begins.
//!
//! Applying a replica or an action runs the game's observers, and those may submit an action or
//! end the session. Such a request waits until the step in progress has finished.

use std::collections::VecDeque;

use bevy::prelude::*;

type Step = Box<dyn FnOnce(&mut World) + Send + Sync>;

#[derive(Resource, Default)]
pub(crate) struct Steps {
    waiting: VecDeque<Step>,
    is_running: bool,
    /// See [`defer_step`].
    deferred: Option<Step>,
    /// During [`run_nested`], the changes to the session that wait for the enclosing step.
    postponed: Option<Vec<Step>>,
}

impl Steps {
    fn next_or_finish(&mut self) -> Option<Step> {
        let is_overtaken = !self.waiting.is_empty();
        let next = self.deferred.take_if(|_| is_overtaken).or_else(|| self.waiting.pop_front());
        self.is_running = next.is_some();
        next
    }
}

/// Runs `work` as one of Ambit's steps: now, or after the step in progress.
pub fn run_step(world: &mut World, work: impl FnOnce(&mut World) + Send + Sync + 'static) {
    let Some(mut steps) = world.get_resource_mut::<Steps>() else {
        panic!("Ambit was used in an app without it; add `AmbitPlugins`");
    };
    if std::mem::replace(&mut steps.is_running, true) {
        return steps.waiting.push_back(Box::new(work));
    }
    match steps.deferred.take() {
        Some(deferred) => {
            steps.waiting.push_back(Box::new(work));
            deferred(world);
        }
        None => work(world),
    }
    world.flush();
    while let Some(next) = world.resource_mut::<Steps>().next_or_finish() {
        next(world);
        world.flush();
    }
}

/// Leaves the rest of the step in progress for later. It runs before any other step.
pub(crate) fn defer_step(world: &mut World, rest: impl FnOnce(&mut World) + Send + Sync + 'static) {
    world.resource_mut::<Steps>().deferred = Some(Box::new(rest));
}

/// Runs what a step has [left for later](defer_step), if anything.
pub(crate) fn run_deferred_step(world: &mut World) {
    if world.resource::<Steps>().deferred.is_some() {
        run_step(world, |_| {});
    }
}

/// Makes a command [run as a step](run_step).
pub(crate) fn as_step(command: impl Command<Out = ()> + Sync) -> impl Command<Out = ()> + Sync {
    move |world: &mut World| run_step(world, |world| command.apply(world))
}

/// Makes a step of a command that starts or ends a session, or a client's part in one.
pub(crate) fn as_session_change(command: impl Command<Out = ()> + Sync) -> impl Command<Out = ()> {
    as_step(|world: &mut World| match &mut world.resource_mut::<Steps>().into_inner().postponed {
        Some(postponed) => postponed.push(Box::new(|world| command.apply(world))),
        None => command.apply(world),
    })
}

/// Runs `command` and all the steps that it asks for, such as an observer's messages, without waiting
/// for the step in progress. A [change to the session](as_session_change) still waits.
pub(crate) fn run_nested(world: &mut World, command: impl Command<Out = ()> + Sync) {
    let nested = Steps { postponed: Some(Vec::new()), ..default() };
    let outer = std::mem::replace(&mut *world.resource_mut::<Steps>(), nested);
    as_step(command).apply(world);
    let nested = std::mem::replace(&mut *world.resource_mut::<Steps>(), outer);
    for change in nested.postponed.unwrap_or_default() {
        run_step(world, change);
    }
}
