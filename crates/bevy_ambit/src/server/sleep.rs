//! Keeps masters that do nothing from costing anything.
//!
//! Bevy finds changes by testing every entity, once for each query. Masters that have been quiet
//! move to tables of their own, which those queries leave out, and only the change ticks of which
//! are read, many at a time.

use std::any::TypeId;

use bevy::prelude::*;

use super::{ChangeDetection, DetectionSystems, MasterTable};
use crate::{Motion, Pose, WorldClock, components::Filed};

/// Looking for quiet masters reads them all, so it is done in one round of this many.
const LOOK_EVERY: u64 = 8;
/// Moving an entity between tables is slow, so a large level falls asleep over several rounds.
const MOST_AT_ONCE: usize = 8_192;

/// Nothing that Ambit watches has changed on this master for a while.
#[derive(Component)]
#[component(clone_behavior = Ignore)]
pub(crate) struct Asleep;

pub(crate) type Awake = Without<Asleep>;

pub(super) fn put_to_sleep(
    awake: Query<(Entity, &Filed, Option<&Motion>), Awake>,
    masters: Res<MasterTable>,
    clock: Res<WorldClock>,
    mut has_more: Local<bool>,
    mut commands: Commands,
) {
    if *has_more || masters.rounds().is_multiple_of(LOOK_EVERY) {
        let quiet = awake.iter().filter(|(_, filed, motion)| {
            masters.is_quiet(filed.row)
                && motion.is_none_or(|it| it.game_velocity_at(clock.now()) == Vec3::ZERO)
        });
        let quiet = Vec::from_iter(quiet.map(|(entity, ..)| (entity, Asleep)).take(MOST_AT_ONCE));
        *has_more = quiet.len() == MOST_AT_ONCE;
        commands.try_insert_batch(quiet);
    }
}

/// Wakes a master when its `T` is inserted or changed, in time for the other systems to see that.
pub(crate) fn wake_on<T: Component>(app: &mut App) {
    // Every sleeper has these two, which follow its position unless they are inserted.
    if [TypeId::of::<Motion>(), TypeId::of::<Pose>()].contains(&TypeId::of::<T>()) {
        let wake =
            |insert: On<Insert, T>, sleepers: Query<(), With<Asleep>>, mut commands: Commands| {
                if sleepers.contains(insert.entity) {
                    commands.entity(insert.entity).try_remove::<Asleep>();
                }
            };
        app.add_observer(wake);
        return;
    }
    app.add_systems(ChangeDetection, wake::<T>.in_set(DetectionSystems::Wake).ambiguous_with_all());
}

fn wake<T: Component>(sleepers: Query<(Entity, Ref<T>), With<Asleep>>, mut commands: Commands) {
    const RUN: usize = 256;
    let mut wake = |entity| _ = commands.entity(entity).try_remove::<Asleep>();
    let Ok(tables) = sleepers.contiguous_iter() else {
        // A component in a sparse set has no run of ticks.
        return sleepers.iter().filter(|(_, value)| value.is_changed()).for_each(|it| wake(it.0));
    };
    for (entities, values) in tables {
        let (last_run, this_run) = (values.last_run_tick(), values.this_run_tick());
        let since = this_run.get().wrapping_sub(last_run.get());
        for (entities, ticks) in entities.chunks(RUN).zip(values.changed_ticks_slice().chunks(RUN))
        {
            // With no branch in it, this compiles to vector instructions.
            if ticks
                .iter()
                .fold(false, |any, tick| any | (this_run.get().wrapping_sub(tick.get()) < since))
            {
                let changed =
                    entities.iter().zip(ticks).filter(|it| it.1.is_newer_than(last_run, this_run));
                changed.for_each(|(entity, _)| wake(*entity));
            }
        }
    }
}
