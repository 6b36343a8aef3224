//! `update_received`: notes what changed on the masters, without visiting any viewer.

use std::time::Duration;

use ambit_core::{
    Kind,
    masters::{Moment, Place},
    motion::in_range,
};
use bevy::{
    ecs::{
        relationship::Relationship,
        schedule::{ScheduleLabel, SingleThreadedExecutor},
    },
    prelude::*,
};

use super::MasterTable;
use crate::{
    AmbitError, Client, ConsistencyZones, ControlledBy, Owned, Pivot, WorldClock,
    registry::{CONTROL, PIVOT},
};

/// Runs after each fixed tick and each frame. It is one schedule so that each of its systems has
/// one record of what it has seen, and counts no change twice.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ChangeDetection;

#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum DetectionSystems {
    InferMotion,
    NoteChanges,
}

/// The current run of [`ChangeDetection`].
#[derive(Resource, Default)]
pub(crate) struct Pass {
    /// Whether it follows a fixed tick and not a frame.
    pub fixed: bool,
    /// The world time that the tick or frame simulated up to, and from.
    pub until: Duration,
    pub from: Duration,
    ticks: u64,
}

impl Pass {
    fn moment(&self, clock: &WorldClock) -> Moment {
        Moment { time: clock.now(), tick: self.ticks }
    }
}

pub(super) fn plugin(app: &mut App) {
    let mut schedule = Schedule::new(ChangeDetection);
    // Nearly all its systems write the one table, so threads would only add overhead.
    schedule.set_executor(SingleThreadedExecutor::new());
    schedule.configure_sets((DetectionSystems::InferMotion, DetectionSystems::NoteChanges).chain());
    schedule.add_systems(
        (locate, check_pivots, check_clients::<Pivot>, check_clients::<ControlledBy>)
            .in_set(DetectionSystems::NoteChanges)
            .ambiguous_with_all(),
    );
    app.add_schedule(schedule).init_resource::<Pass>().add_observer(unlocate);
    watch::<ControlledBy>(app, CONTROL);
    watch::<Pivot>(app, PIVOT);
    watch::<ConsistencyZones>(app, PIVOT);
}

pub(super) fn update_received<const FIXED: bool>(world: &mut World) {
    let clock = world.resource::<WorldClock>();
    let (from, until) = if FIXED {
        // Fixed ticks trail the frame by what the accumulator still holds.
        let fixed = world.resource::<Time<Fixed>>();
        let speed = world.resource::<Time<Virtual>>().relative_speed_f64().max(1e-6);
        let until = clock.now().saturating_sub(fixed.overstep().div_f64(speed));
        (until.saturating_sub(fixed.timestep().div_f64(speed)), until)
    } else {
        (clock.frame_start(), clock.now())
    };
    let mut pass = world.resource_mut::<Pass>();
    *pass = Pass { fixed: FIXED, until, from, ticks: pass.ticks + u64::from(FIXED) };
    world.run_schedule(ChangeDetection);
}

/// Makes any change, insertion or removal of `T` on a master a change of `kind`.
pub(crate) fn watch<T: Component>(app: &mut App, kind: Kind) {
    let note_changes = move |changed: Query<&Owned, (With<T>, Or<(Changed<T>, Added<Owned>)>)>,
                             pass: Res<Pass>,
                             clock: Res<WorldClock>,
                             mut masters: ResMut<MasterTable>| {
        for owned in &changed {
            masters.touch(owned.row, kind, pass.moment(&clock));
        }
    };
    let note_removal = move |removal: On<Remove, T>,
                             owned: Query<&Owned>,
                             pass: Res<Pass>,
                             clock: Res<WorldClock>,
                             mut masters: ResMut<MasterTable>| {
        if let Ok(owned) = owned.get(removal.entity) {
            masters.touch(owned.row, kind, pass.moment(&clock));
        }
    };
    app.add_observer(note_removal).add_systems(
        ChangeDetection,
        note_changes.in_set(DetectionSystems::NoteChanges).ambiguous_with_all(),
    );
}

fn locate(
    moved: Query<(Entity, &Owned, &Transform), Or<(Changed<Transform>, Added<Owned>)>>,
    placeless: Query<&Owned, (Added<Owned>, Without<Transform>)>,
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    for (entity, owned, transform) in &moved {
        if in_range(transform.translation) {
            masters.place(owned.row, Place::At(transform.translation));
        } else {
            AmbitError::BadPosition { entity }.report_later(&mut commands);
        }
    }
    for owned in &placeless {
        masters.place(owned.row, Place::Everywhere);
    }
}

fn unlocate(
    removal: On<Remove, Transform>,
    owned: Query<&Owned>,
    mut masters: ResMut<MasterTable>,
) {
    if let Ok(owned) = owned.get(removal.entity) {
        masters.place(owned.row, Place::Everywhere);
    }
}

fn check_pivots(
    pivots: Query<(Entity, Has<ConsistencyZones>, Has<Transform>), Changed<Pivot>>,
    moved: Query<(Entity, &Transform), (With<Pivot>, Without<Owned>, Changed<Transform>)>,
    mut commands: Commands,
) {
    for (entity, has_zones, has_transform) in &pivots {
        for (present, missing) in [(has_zones, "ConsistencyZones"), (has_transform, "Transform")] {
            if !present {
                AmbitError::IncompletePivot { entity, missing }.report_later(&mut commands);
            }
        }
    }
    for (entity, _) in moved.iter().filter(|(_, transform)| !in_range(transform.translation)) {
        AmbitError::BadPosition { entity }.report_later(&mut commands);
    }
}

fn check_clients<R: Relationship>(
    related: Query<(Entity, &R), Changed<R>>,
    clients: Query<(), With<Client>>,
    mut commands: Commands,
) {
    for (entity, _) in related.iter().filter(|(_, related)| !clients.contains(related.get())) {
        let relationship = std::any::type_name::<R>().rsplit("::").next().unwrap_or_default();
        AmbitError::NotAClient { entity, relationship }.report_later(&mut commands);
    }
}
