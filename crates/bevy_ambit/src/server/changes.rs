//! `update_received`: notes what changed on the masters, without visiting any viewer.

use std::time::Duration;

use ambit_core::{
    Kind,
    masters::{Masters, Moment, Place, Row},
    snapshot::Value,
};
use bevy::{
    ecs::{
        change_detection::Tick,
        schedule::{ScheduleLabel, SingleThreadedExecutor},
        system::SystemChangeTick,
    },
    prelude::*,
};

use super::{Awake, MasterTable, sleep::wake_on};
use crate::{
    ConsistencyZones, ControlledBy, NetId, Pivot, Role, WorldClock,
    action::EagerWrites,
    components::Filed,
    registry::{CONTROL, PARENT, PIVOT, RESOURCE},
    serving,
};

/// Runs after each fixed tick and each frame. It is one schedule so that each of its systems has
/// one record of what it has seen, and counts no change twice.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ChangeDetection;

#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum DetectionSystems {
    Wake,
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
    /// What has changed since this has changed in this frame.
    pub frame_began: Tick,
    /// The world time from one fixed tick to the next.
    pub tick_interval: Duration,
    ticks: u64,
}

impl Pass {
    pub fn moment(&self, clock: &WorldClock) -> Moment {
        Moment { time: clock.now(), tick: self.ticks }
    }
}

/// A run condition for what need not be done after each tick too.
pub(crate) fn follows_frame(pass: Res<Pass>) -> bool {
    !pass.fixed
}

pub(super) fn plugin(app: &mut App) {
    let mut schedule = Schedule::new(ChangeDetection);
    // Nearly all its systems write the one table, so threads would only add overhead.
    schedule.set_executor(SingleThreadedExecutor::new());
    schedule.configure_sets(
        (DetectionSystems::Wake, DetectionSystems::InferMotion, DetectionSystems::NoteChanges)
            .chain(),
    );
    schedule
        .add_systems(note_new_parents.in_set(DetectionSystems::NoteChanges).ambiguous_with_all());
    app.add_schedule(schedule)
        .init_resource::<Pass>()
        .add_systems(First, begin_frame.after(bevy::ecs::message::MessageUpdateSystems));
    watch::<ChildOf>(app, PARENT);
    watch::<ControlledBy>(app, CONTROL);
    watch::<Pivot>(app, PIVOT);
    watch::<ConsistencyZones>(app, PIVOT);
}

fn begin_frame(mut pass: ResMut<Pass>, tick: SystemChangeTick) {
    pass.frame_began = tick.this_run();
}

pub(super) fn update_received<const FIXED: bool>(world: &mut World) {
    let clock = world.resource::<WorldClock>();
    let fixed = world.resource::<Time<Fixed>>();
    // These two are what the frame and the tick ran with, whatever their systems have set since.
    let speed = world.resource::<Time<Virtual>>().effective_speed_f64();
    let speed = if speed > 0.0 { speed.max(1e-6) } else { 1.0 };
    let tick_interval = fixed.delta().div_f64(speed);
    let (from, until) = if FIXED {
        // Fixed ticks trail the frame by what the accumulator still holds.
        let until = clock.now().saturating_sub(fixed.overstep().div_f64(speed));
        (until.saturating_sub(tick_interval), until)
    } else {
        (clock.frame_start(), clock.now())
    };
    let mut pass = world.resource_mut::<Pass>();
    let ticks = pass.ticks + u64::from(FIXED);
    *pass = Pass { fixed: FIXED, until, from, frame_began: pass.frame_began, tick_interval, ticks };
    world.run_schedule(ChangeDetection);
}

/// Makes any change, insertion or removal of `T` on a master a change of `kind`.
pub(crate) fn watch<T: Component>(app: &mut App, kind: Kind) {
    let note_changes =
        move |changed: Query<&Filed, (With<T>, Awake, Or<(Changed<T>, Added<Filed>)>)>,
              pass: Res<Pass>,
              clock: Res<WorldClock>,
              mut masters: ResMut<MasterTable>| {
            for filed in &changed {
                masters.touch(filed.row, kind, pass.moment(&clock));
            }
        };
    let note_removal = move |removal: On<Remove, T>,
                             filed: Query<&Filed>,
                             pass: Res<Pass>,
                             clock: Res<WorldClock>,
                             mut masters: ResMut<MasterTable>| {
        if let Ok(filed) = filed.get(removal.entity) {
            masters.touch(filed.row, kind, pass.moment(&clock));
        }
    };
    wake_on::<T>(app);
    app.add_observer(note_removal).add_systems(
        ChangeDetection,
        note_changes.in_set(DetectionSystems::NoteChanges).ambiguous_with_all(),
    );
}

/// Also lists the changes and removals of `T`, to be sent at the end of the frame.
pub(crate) fn watch_eagerly<T: Component>(app: &mut App, kind: Kind) {
    let note_changes = move |changed: Query<&NetId, (With<Filed>, Awake, Changed<T>)>,
                             mut writes: ResMut<EagerWrites>| {
        writes.0.extend(changed.iter().map(|id| (id.0, kind)));
    };
    let note_removal = move |removal: On<Remove, T>,
                             ids: Query<&NetId, With<Filed>>,
                             role: Res<Role>,
                             mut writes: ResMut<EagerWrites>| {
        writes.0.extend(
            ids.get(removal.entity).ok().filter(|_| role.is_serving()).map(|id| (id.0, kind)),
        );
    };
    app.add_observer(note_removal).add_systems(
        ChangeDetection,
        note_changes.run_if(serving).in_set(DetectionSystems::NoteChanges).ambiguous_with_all(),
    );
}

/// A child's `Filed` changes when its parent starts or stops being filed.
fn note_new_parents(
    children: Query<&Filed, (With<ChildOf>, Awake, Changed<Filed>)>,
    pass: Res<Pass>,
    clock: Res<WorldClock>,
    mut masters: ResMut<MasterTable>,
) {
    children.iter().for_each(|filed| masters.touch(filed.row, PARENT, pass.moment(&clock)));
}

/// Gives a resource a master of its own, with no entity, that every client sees.
pub(crate) fn file_resource(masters: &mut Masters, kind: Kind) -> Row {
    // Apart from entities' ids, so that a new resource takes none that a stored world uses.
    let row = masters.insert_as(ambit_core::NetId(1 << 61 | u64::from(kind.0)));
    masters.place(row, Place::Everywhere);
    masters.advance();
    let marker = Value { bytes: kind.0.to_le_bytes().into(), ..default() };
    masters.publish(row, RESOURCE, Some(marker), Duration::ZERO).expect("two bytes fit");
    row
}

/// Makes any change, insertion or removal of `R` a change of `kind`.
pub(crate) fn watch_resource<R: Resource>(app: &mut App, kind: Kind) {
    let row = file_resource(&mut app.world_mut().resource_mut::<MasterTable>(), kind);
    let note_changes = move |resource: Option<Res<R>>,
                             mut existed: Local<bool>,
                             pass: Res<Pass>,
                             clock: Res<WorldClock>,
                             mut masters: ResMut<MasterTable>| {
        let existed = std::mem::replace(&mut *existed, resource.is_some());
        if resource.map_or(existed, |resource| resource.is_changed()) {
            masters.touch(row, kind, pass.moment(&clock));
        }
    };
    app.add_systems(
        ChangeDetection,
        note_changes.in_set(DetectionSystems::NoteChanges).ambiguous_with_all(),
    );
}
