//! Keeps masters that do nothing from costing anything.
//!
//! Bevy finds changes by testing every entity, once for each query. Masters that have been quiet
//! move to tables of their own, which those queries leave out, and only the change ticks of which
//! are read, many at a time.

use bevy::{ecs::query::ArchetypeFilter, prelude::*};

use super::changes::{ChangeDetection, DetectionSystems};
use crate::{
    replication::components::{MasterRow, MasterTable},
    shared::clock::WorldClock,
};

/// Looking for quiet masters reads them all, so it is done in one round of this many.
pub(super) const LOOK_EVERY: u64 = 8;
/// Moving an entity between tables is slow, so a large level falls asleep over several rounds.
pub(super) const MOST_AT_ONCE: usize = 8_192;

/// Nothing that Ambit watches has changed on this master for a while, or it is [`Unseen`].
#[derive(Component)]
#[component(clone_behavior = Ignore)]
pub(crate) struct Asleep;

/// It is [`Asleep`] although it changes, since no viewer could see it. Removing that removes this.
#[derive(Component)]
#[component(clone_behavior = Ignore)]
pub(crate) struct Unseen;

pub(crate) type Awake = Without<Asleep>;

pub(super) fn put_to_sleep(
    awake: Query<(Entity, &MasterRow), Awake>,
    masters: Res<MasterTable>,
    clock: Res<WorldClock>,
    mut has_more: Local<bool>,
    mut commands: Commands,
) {
    if *has_more || masters.rounds().is_multiple_of(LOOK_EVERY) {
        let quiet = awake.iter().filter(|(_, master)| {
            masters.is_quiet(master.row) && masters.is_at_rest(master.row, clock.now())
        });
        let quiet = Vec::from_iter(quiet.map(|(entity, ..)| (entity, Asleep)).take(MOST_AT_ONCE));
        *has_more = quiet.len() == MOST_AT_ONCE;
        commands.try_insert_batch(quiet);
    }
}

/// Wakes a master when its `T` is inserted or changed, in time for the other systems to see that.
pub(crate) fn wake_on<T: Component>(app: &mut App) {
    app.add_systems(ChangeDetection, wake::<T, ()>.in_set(DetectionSystems::Wake));
}

/// The same, for a type that has no bearing on who sees its master. It leaves an [`Unseen`] one asleep.
pub(crate) fn wake_seen_on<T: Component>(app: &mut App) {
    app.add_systems(ChangeDetection, wake::<T, Without<Unseen>>.in_set(DetectionSystems::Wake));
}

/// Wakes a master only when its `T` is inserted. It is for a type that otherwise follows another.
pub(crate) fn wake_on_insert<T: Component>(app: &mut App) {
    app.add_observer(
        |insert: On<Insert, T>, sleepers: Query<(), With<Asleep>>, mut commands: Commands| {
            if sleepers.contains(insert.entity) {
                commands.entity(insert.entity).try_remove::<Asleep>();
            }
        },
    );
}

fn wake<T: Component, F: ArchetypeFilter>(
    sleepers: Query<(Entity, Ref<T>), (With<Asleep>, F)>,
    mut commands: Commands,
) {
    const RUN: usize = 256;
    let mut wake = |entity| _ = commands.entity(entity).try_remove::<Asleep>();
    let Ok(tables) = sleepers.contiguous_iter() else {
        // A component in a sparse set has no run of ticks.
        for (entity, value) in &sleepers {
            if value.is_changed() {
                wake(entity);
            }
        }
        return;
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
                for (entity, tick) in entities.iter().zip(ticks) {
                    if tick.is_newer_than(last_run, this_run) {
                        wake(*entity);
                    }
                }
            }
        }
    }
}
