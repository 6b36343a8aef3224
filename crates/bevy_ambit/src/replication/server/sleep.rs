//! Keeps masters that do nothing from costing anything.
//!
//! Bevy finds changes by testing every entity, once for each query. Masters that have been quiet
//! move to tables of their own, which those queries leave out, and only the change ticks of which
//! are read, many at a time.

use bevy::{ecs::query::ArchetypeFilter, prelude::*};

use super::{change_ticks::Recent, changes::Detected, finders::Finders};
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
    awake: Query<(Entity, Ref<MasterRow>), Awake>,
    detected: Detected,
    masters: Res<MasterTable>,
    clock: Res<WorldClock>,
    mut has_more: Local<bool>,
    mut commands: Commands,
) {
    if *has_more || masters.rounds().is_multiple_of(LOOK_EVERY) {
        let quiet = awake.iter().filter(|(_, master)| {
            masters.is_quiet(master.row)
                && masters.is_at_rest(master.row, clock.now())
                && detected.is_placed(master)
        });
        let quiet = Vec::from_iter(quiet.map(|(entity, ..)| (entity, Asleep)).take(MOST_AT_ONCE));
        *has_more = quiet.len() == MOST_AT_ONCE;
        commands.try_insert_batch(quiet);
    }
}

/// Wakes a master when its `T` is inserted or changed, in time for the other systems to see that.
pub(crate) fn wake_on<T: Component>(app: &mut App) {
    app.world_mut().get_resource_or_init::<WakeRules>().add::<T, ()>();
}

/// The same, for a type that has no bearing on who sees its master. It leaves an [`Unseen`] one asleep.
pub(crate) fn wake_seen_on<T: Component>(app: &mut App) {
    app.world_mut().get_resource_or_init::<WakeRules>().add::<T, Without<Unseen>>();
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

/// For each type, what finds the sleeping masters on which it has changed.
#[derive(Resource, Default)]
pub(super) struct WakeRules {
    finders: Finders<Vec<Entity>>,
    /// Whether a type has been added since the last pass. No sleeper's value of it has been published.
    has_new_type: bool,
}

impl WakeRules {
    fn add<T: Component, F: ArchetypeFilter + 'static>(&mut self) {
        // It is made at first use, when the game has registered its disabling components.
        let mut state: Option<QueryState<(Entity, Ref<T>), (With<Asleep>, F)>> = None;
        self.finders.add::<T>(move |world, found| {
            let state = state.get_or_insert_with(|| world.query_filtered());
            find_changed::<T, F>(state.query(world), found);
        });
        self.has_new_type = true;
    }
}

/// One system for all types, so that a pass with no sleepers runs nothing for each.
pub(super) fn wake_changed(world: &mut World, sleepers: &mut QueryState<Entity, With<Asleep>>) {
    let has_new_type = std::mem::take(&mut world.resource_mut::<WakeRules>().has_new_type);
    if sleepers.query(world).is_empty() {
        return;
    }
    let mut woken = Vec::new();
    if has_new_type {
        woken.extend(sleepers.iter(world));
    } else {
        let mut finders = std::mem::take(&mut world.resource_mut::<WakeRules>().finders);
        finders.run(world, &mut woken);
        world.resource_mut::<WakeRules>().finders = finders;
    }
    for entity in woken {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.remove::<Asleep>();
        }
    }
}

fn find_changed<T: Component, F: ArchetypeFilter>(
    sleepers: Query<(Entity, Ref<T>), (With<Asleep>, F)>,
    found: &mut Vec<Entity>,
) {
    let Ok(tables) = sleepers.contiguous_iter() else {
        // A component in a sparse set has no column of ticks.
        let changed = sleepers.iter().filter(|(_, value)| value.is_changed());
        return found.extend(changed.map(|(entity, _)| entity));
    };
    for (entities, values) in tables {
        Recent::of(&values)
            .for_each(&[values.changed_ticks_slice()], |at| found.push(entities[at]));
    }
}
