//! The schedule that a game's ticks run in.

use std::time::Duration;

use bevy::{
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    prelude::*,
};

use crate::shared::{disabling::DisablingAppExt, ids::Owned};

/// The schedule for the systems that are predicted. It runs once a tick, and is the only one that a rollback runs
/// again.
///
/// On a server it follows `FixedUpdate`. On a client it follows the frame's fixed updates, at the server's rate. In
/// it, `Time` has the length of a tick as its delta. Filter its queries by [`Simulated`], keep all state that carries
/// from tick to tick in [predicted](crate::ticks::TicksAppExt::predict) components, and play sounds through
/// [`Effects`](crate::ticks::Effects).
#[derive(ScheduleLabel, Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Simulate;

/// Runs just before each run of [`Simulate`]. Ambit gives the entities their inputs in it. A plugin brings state of its
/// own into line there with what a rollback or a snapshot may have changed.
#[derive(ScheduleLabel, Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PrepareTick;

/// Runs just after each run of [`Simulate`], before the tick's state is recorded or sent. A plugin copies state of its
/// own into predicted components there.
#[derive(ScheduleLabel, Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct FinishTick;

/// [`Simulate`] moves this entity in this app. Ambit inserts it on every master, and on the replicas that a client
/// predicts.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Simulated;

/// The tick that [`Simulate`] is running, or ran last.
///
/// An input has the same tick on the client and on the server, and the servers of a cluster agree on the tick to
/// within two. The count follows game time, so it skips the ticks that a long hitch of the server's has lost.
#[derive(Resource, Clone, Copy, Debug, Default, Reflect)]
#[reflect(Resource)]
pub struct WorldTick {
    pub(super) tick: u64,
    pub(super) timestep: Duration,
    pub(super) is_replay: bool,
    /// While a client is running it, the number of its input.
    pub(super) input: Option<u64>,
}

impl WorldTick {
    /// Its number.
    pub fn get(&self) -> u64 {
        self.tick
    }

    /// Its length, in game time.
    pub fn timestep(&self) -> Duration {
        self.timestep
    }
}

/// A run condition for [`Simulate`]: true while a client runs a tick again.
pub fn replaying(tick: Res<WorldTick>) -> bool {
    tick.is_replay
}

pub(super) fn plugin(app: &mut App) {
    for label in [Simulate.intern(), PrepareTick.intern(), FinishTick.intern()] {
        // One thread gives the same order in every run, and a short schedule is faster on it.
        app.edit_schedule(label, |schedule| {
            _ = schedule.set_executor(SingleThreadedExecutor::new())
        });
    }
    app.register_type::<Simulated>()
        .register_type::<WorldTick>()
        .init_resource::<WorldTick>()
        .add_observer_for_all(|add: On<Add, Owned>, mut commands: Commands| {
            commands.entity(add.entity).try_insert(Simulated);
        })
        .add_observer_for_all(|remove: On<Remove, Owned>, mut commands: Commands| {
            commands.entity(remove.entity).try_remove::<Simulated>();
        });
}

/// Runs one tick, with the inputs in [`TickInputs`](super::input::TickInputs).
pub(super) fn simulate(world: &mut World, tick: WorldTick) {
    let elapsed = (tick.timestep.as_nanos() as u64).saturating_mul(tick.tick.saturating_sub(1));
    let mut time = Time::<()>::default();
    time.advance_to(Duration::from_nanos(elapsed));
    time.advance_by(tick.timestep);
    let frame_time = std::mem::replace(&mut *world.resource_mut::<Time>(), time);
    *world.resource_mut::<WorldTick>() = tick;
    world.run_schedule(PrepareTick);
    world.run_schedule(Simulate);
    world.run_schedule(FinishTick);
    *world.resource_mut::<WorldTick>() = WorldTick { is_replay: false, input: None, ..tick };
    *world.resource_mut::<Time>() = frame_time;
}
