//! Lets a layer react to an event in a lower one, which does not know of it.
//!
//! A hook is a system that takes the event as `InMut`, and may answer by changing it. Unlike
//! observers, hooks run in a fixed order, the highest layer's first. They may be exclusive, and each
//! one's commands are applied before the next runs.

use std::sync::Arc;

use bevy::prelude::*;

use super::systems::call;

struct Hook<E> {
    is_in_use: fn(&World) -> bool,
    condition: fn(&World, &E) -> bool,
    run: Arc<dyn Fn(&mut World, &mut E) + Send + Sync>,
}

/// In the order in which they run.
#[derive(Resource)]
struct Hooks<E: 'static>(Vec<Hook<E>>);

pub(crate) trait HookAppExt {
    /// Runs `system` for each `E`, before the hooks that were added earlier.
    fn add_hook<E: 'static, M, S>(&mut self, system: S) -> &mut Self
    where
        S: IntoSystem<InMut<'static, E>, (), M> + Copy + Send + Sync + 'static,
    {
        self.add_hook_if(|_, _| true, system)
    }

    /// The same, for the events that pass `condition`. That costs less than running a system.
    fn add_hook_if<E: 'static, M, S>(
        &mut self,
        condition: fn(&World, &E) -> bool,
        system: S,
    ) -> &mut Self
    where
        S: IntoSystem<InMut<'static, E>, (), M> + Copy + Send + Sync + 'static,
    {
        self.add_hook_while(|_| true, condition, system)
    }

    /// The same, while `is_in_use` holds too. [`would_hook`] asks that once for any number of events.
    fn add_hook_while<E: 'static, M, S>(
        &mut self,
        is_in_use: fn(&World) -> bool,
        condition: fn(&World, &E) -> bool,
        system: S,
    ) -> &mut Self
    where
        S: IntoSystem<InMut<'static, E>, (), M> + Copy + Send + Sync + 'static;
}

impl HookAppExt for App {
    fn add_hook_while<E: 'static, M, S>(
        &mut self,
        is_in_use: fn(&World) -> bool,
        condition: fn(&World, &E) -> bool,
        system: S,
    ) -> &mut Self
    where
        S: IntoSystem<InMut<'static, E>, (), M> + Copy + Send + Sync + 'static,
    {
        let hook = Hook {
            is_in_use,
            condition,
            run: Arc::new(move |world, event| call(world, system, event)),
        };
        self.world_mut().get_resource_or_insert_with(|| Hooks::<E>(Vec::new())).0.insert(0, hook);
        self
    }
}

/// Runs the hooks for `event`, and returns it as they have left it.
pub(crate) fn run_hooks<E: 'static>(world: &mut World, mut event: E) -> E {
    let mut next = 0;
    while let Some(Hooks(hooks)) = world.get_resource::<Hooks<E>>()
        && let Some(skipped) = hooks[next..]
            .iter()
            .position(|hook| (hook.condition)(world, &event) && (hook.is_in_use)(world))
    {
        let run = hooks[next + skipped].run.clone();
        next += skipped + 1;
        run(world, &mut event);
    }
    event
}

/// Tells whether any hook would run for an event, for code that cannot run one.
pub(crate) fn would_hook<E: 'static>(world: &World) -> impl Fn(&E) -> bool + Sync {
    let hooks = world.get_resource::<Hooks<E>>().map_or(&[][..], |hooks| &hooks.0);
    let hooks = Vec::from_iter(hooks.iter().filter(|hook| (hook.is_in_use)(world)));
    move |event| hooks.iter().any(|hook| (hook.condition)(world, event))
}

/// A command that [runs the hooks](run_hooks) for `event`.
pub(crate) fn run_hooks_later<E: Send + 'static>(event: E) -> impl Command<Out = ()> {
    move |world: &mut World| {
        run_hooks(world, event);
    }
}
