//! Runs a system on demand, from code that has the whole world.

use std::any::{Any, TypeId, type_name};

use bevy::{prelude::*, utils::TypeIdMap};

use super::disabling::including_disabled;

/// The state of each system that has been called, by the type of its function. An entry is empty
/// while its system runs.
#[derive(Resource, Default)]
pub(crate) struct CalledSystems(TypeIdMap<Option<Box<dyn Any + Send + Sync>>>);

/// Runs `system` now, applies its commands, and returns its output.
///
/// Unlike with `World::run_system_cached`, its queries include disabled entities, it may be called
/// again from its own commands, and the world is not flushed unless it has queued something.
///
/// # Panics
///
/// If a resource that the system needs is missing.
pub fn call<I, O, M, S>(world: &mut World, system: S, input: I::Inner<'_>) -> O
where
    I: SystemInput + 'static,
    O: 'static,
    S: IntoSystem<I, O, M> + 'static,
{
    const { assert!(size_of::<S>() == 0, "the system is kept, so it must capture nothing") };
    let key = TypeId::of::<S>();
    let kept = world.resource_mut::<CalledSystems>().0.get_mut(&key).and_then(Option::take);
    let mut state = kept.unwrap_or_else(|| {
        let mut system = IntoSystem::into_system(system);
        including_disabled(world, |world| system.initialize(world));
        Box::new(system)
    });
    let system: &mut S::System = state.downcast_mut().expect("it is kept under its own type");
    let output = system
        .run(input, world)
        .unwrap_or_else(|error| panic!("`{}` cannot run: {error}", type_name::<S>()));
    *world.resource_mut::<CalledSystems>().0.entry(key).or_default() = Some(state);
    output
}

/// A command that [calls](call) `system`.
pub(crate) fn call_later<T, M, S>(system: S, input: T) -> impl Command<Out = ()> + Sync
where
    T: Send + Sync + 'static,
    S: IntoSystem<In<T>, (), M> + Send + Sync + 'static,
{
    move |world: &mut World| call(world, system, input)
}
