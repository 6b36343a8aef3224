//! `update_received`: notes what changed on the masters, without visiting any viewer.

use std::{hash::Hash, time::Duration};

use ambit_core::{
    Kind,
    masters::{Masters, Moment, Place, Row},
    snapshot::Value,
};
use bevy::{
    ecs::{
        change_detection::Tick,
        schedule::ScheduleLabel,
        system::{SystemChangeTick, SystemParam},
    },
    prelude::*,
};

use super::{
    change_ticks::Recent,
    commits::EagerWrites,
    finders::Finders,
    sleep::{Awake, wake_changed, wake_on},
};
use crate::{
    replication::{
        components::{ControlledBy, MasterRow, MasterTable},
        zones::{ConsistencyZones, Pivot},
    },
    shared::{
        clock::WorldClock,
        ids::NetId,
        registry::{
            Registry,
            kinds::{CONTROL, PARENT, PIVOT, RESOURCE},
        },
        role::{Role, serving},
        schedule::{AmbitSystems, add_single_threaded},
        steps::run_deferred_step,
    },
};

/// Runs after each fixed tick and each frame. It is one schedule so that each of its systems has
/// one record of what it has seen, and counts no change twice.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ChangeDetection;

#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum DetectionSystems {
    /// Moves the masters that have changed back to the tables that the other systems read.
    Wake,
    /// The layers above derive replicated components, such as the motion, from the game's.
    Derive,
    /// Marks what has changed in the table of masters. The order of these systems does not matter.
    NoteChanges,
}

/// Whether a client detects changes too, as it does while it writes some components itself.
#[derive(Resource, Default, PartialEq)]
pub(crate) struct DetectsOnClient(pub bool);

/// The current run of [`ChangeDetection`].
#[derive(Resource, Default)]
pub(crate) struct DetectionPass {
    /// Whether it follows a fixed tick and not a frame.
    pub fixed: bool,
    /// The world time that the tick or frame simulated up to, and from.
    pub until: Duration,
    pub from: Duration,
    /// What has changed since this has changed in this frame.
    pub frame_began: Tick,
    /// The world time from one fixed tick to the next.
    pub tick_interval: Duration,
    /// The world time that the latest fixed tick simulated up to.
    pub last_tick: Duration,
    /// What has changed since this may not have been detected yet.
    pub began: Tick,
    /// The same for the latest pass that followed a frame. Some changes wait for such a pass.
    pub frame_pass_began: Tick,
    ticks: u64,
}

impl DetectionPass {
    pub fn moment(&self, clock: &WorldClock) -> Moment {
        Moment { time: clock.now(), tick: self.ticks }
    }
}

/// For code that moves masters out of the tables that a pass reads.
#[derive(SystemParam)]
pub(super) struct Detected<'w> {
    pass: Res<'w, DetectionPass>,
    ticks: SystemChangeTick,
}

impl Detected<'_> {
    /// False if the master may be [marked](super::placement::mark_for_placement) for the next pass. Only a
    /// master that is awake is looked at for that.
    pub fn is_placed(&self, master: &Ref<MasterRow>) -> bool {
        !master.last_changed().is_newer_than(self.pass.began, self.ticks.this_run())
    }
}

/// For a master whose changes no query has seen.
#[derive(SystemParam)]
pub(super) struct WholeChanges<'w> {
    pub masters: ResMut<'w, MasterTable>,
    registry: Res<'w, Registry>,
    pass: Res<'w, DetectionPass>,
    clock: Res<'w, WorldClock>,
}

impl WholeChanges<'_> {
    /// Counts every component as changed, whether the master has it or not.
    pub fn touch_all(&mut self, row: Row) {
        for kind in self.registry.all_kinds() {
            if kind != RESOURCE && !self.registry.component(kind).is_resource {
                self.masters.touch(row, kind, self.pass.moment(&self.clock));
            }
        }
    }
}

/// A run condition for what need not be done after each tick too.
pub(crate) fn follows_frame(pass: Res<DetectionPass>) -> bool {
    !pass.fixed
}

pub(super) fn plugin(app: &mut App) {
    use DetectionSystems::*;
    // Nearly all its systems write the one table, so threads would only add overhead.
    add_single_threaded(app, ChangeDetection);
    let writes = || serving.or_else(resource_equals(DetectsOnClient(true)));
    app.configure_sets(
        ChangeDetection,
        (Wake.ambiguous_with(Wake), Derive, NoteChanges.ambiguous_with(NoteChanges)).chain(),
    )
    .init_resource::<DetectsOnClient>()
    .init_resource::<DetectionPass>()
    .add_systems(
        FixedLast,
        update_received::<true>.run_if(writes()).in_set(AmbitSystems::DetectChanges),
    )
    .add_systems(
        PostUpdate,
        update_received::<false>.run_if(writes()).in_set(AmbitSystems::DetectChanges),
    )
    .add_systems(
        ChangeDetection,
        (wake_changed.in_set(Wake), (note_changes, note_new_parents).in_set(NoteChanges)),
    );
    watch_component::<ChildOf>(app, PARENT);
    watch_component::<ControlledBy>(app, CONTROL);
    watch_component::<Pivot>(app, PIVOT);
    watch_component::<ConsistencyZones>(app, PIVOT);
}

pub(super) fn note_frame_began(world: &mut World) {
    world.resource_mut::<DetectionPass>().frame_began = world.change_tick();
}

pub(super) fn update_received<const FIXED: bool>(world: &mut World) {
    // A game that runs its schedules by hand may have left out `First`, where a split round finishes.
    run_deferred_step(world);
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
    // What is written from here on has a later tick, even if no system runs in between.
    let began = world.increment_change_tick();
    let mut pass = world.resource_mut::<DetectionPass>();
    let ticks = pass.ticks + u64::from(FIXED);
    *pass = DetectionPass {
        fixed: FIXED,
        until,
        from,
        frame_began: pass.frame_began,
        tick_interval,
        last_tick: if FIXED { until } else { pass.last_tick },
        began,
        frame_pass_began: if FIXED { pass.frame_pass_began } else { began },
        ticks,
    };
    world.run_schedule(ChangeDetection);
}

/// Makes any change, insertion or removal of `T` on a master a change of `kind`.
pub(crate) fn watch_component<T: Component>(app: &mut App, kind: Kind) {
    wake_on::<T>(app);
    watch_awake::<T>(app, kind);
}

/// The same, for a type that wakes its master in another way.
pub(crate) fn watch_awake<T: Component>(app: &mut App, kind: Kind) {
    // The query is made at first use, when the game has registered its disabling components.
    let mut state: Option<QueryState<(Ref<MasterRow>, Ref<T>), Awake>> = None;
    let note = move |world: &mut World, rows: &mut Vec<Row>| {
        match &mut state {
            Some(state) => find_changed::<T>(state.query(world), rows),
            None => {
                let masters = state.insert(world.query_filtered()).iter(world);
                rows.extend(masters.map(|(master, _)| master.row));
            }
        }
        if !rows.is_empty() {
            let moment = world.resource::<DetectionPass>().moment(world.resource());
            world.resource_mut::<MasterTable>().touch_each(rows, kind, moment);
            rows.clear();
        }
    };
    app.world_mut().get_resource_or_init::<Watches>().0.add::<T>(note);
    let note_removal = move |removal: On<Remove, T>,
                             master: Query<&MasterRow>,
                             pass: Res<DetectionPass>,
                             clock: Res<WorldClock>,
                             mut masters: ResMut<MasterTable>| {
        // A despawn has taken its master out of the table already.
        if removal.trigger().new_archetype.is_some()
            && let Ok(master) = master.get(removal.entity)
        {
            masters.touch(master.row, kind, pass.moment(&clock));
        }
    };
    app.add_observer(note_removal);
}

/// For each watched type, what touches the masters on which it has changed. They share a list of rows, for scratch.
#[derive(Resource, Default)]
struct Watches(Finders<Vec<Row>>);

/// One system for all types, since starting a system costs more than most of them have to do.
///
/// None of the game's code may run in it. Bevy would count what that changes as seen by this system.
fn note_changes(world: &mut World, mut rows: Local<Vec<Row>>) {
    let mut watches = std::mem::take(&mut world.resource_mut::<Watches>().0);
    watches.run(world, &mut rows);
    world.resource_mut::<Watches>().0 = watches;
}

/// A new master counts as a change.
fn find_changed<T: Component>(
    masters: Query<(Ref<MasterRow>, Ref<T>), Awake>,
    rows: &mut Vec<Row>,
) {
    let Ok(tables) = masters.contiguous_iter() else {
        // A component in a sparse set has no column of ticks.
        let changed =
            masters.iter().filter(|(master, value)| master.is_added() || value.is_changed());
        return rows.extend(changed.map(|(master, _)| master.row));
    };
    for (masters, values) in tables {
        let ticks = [masters.added_ticks_slice(), values.changed_ticks_slice()];
        Recent::of(&values).for_each(&ticks, |at| rows.push(masters[at].row));
    }
}

/// Also lists the changes and removals of `T`, to be sent at the end of the frame.
pub(crate) fn watch_eagerly<T: Component>(app: &mut App, kind: Kind) {
    let note_changes = move |changed: Query<&NetId, (With<MasterRow>, Awake, Changed<T>)>,
                             mut writes: ResMut<EagerWrites>| {
        writes.keys.extend(changed.iter().map(|id| (id.0, kind)));
    };
    let note_removal = move |removal: On<Remove, T>,
                             ids: Query<&NetId, With<MasterRow>>,
                             role: Res<Role>,
                             mut writes: ResMut<EagerWrites>| {
        if let Ok(id) = ids.get(removal.entity)
            && role.is_serving()
        {
            writes.keys.push((id.0, kind));
        }
    };
    app.add_observer(note_removal).add_systems(
        ChangeDetection,
        note_changes.run_if(serving).in_set(DetectionSystems::NoteChanges),
    );
}

/// A child's `MasterRow` changes when its parent starts or stops being replicated.
fn note_new_parents(
    children: Query<&MasterRow, (With<ChildOf>, Awake, Changed<MasterRow>)>,
    pass: Res<DetectionPass>,
    clock: Res<WorldClock>,
    mut masters: ResMut<MasterTable>,
) {
    for master in &children {
        masters.touch(master.row, PARENT, pass.moment(&clock));
    }
}

/// Apart from entities' ids, so that a new resource takes none that a stored world uses.
pub(crate) fn resource_id(kind: Kind) -> ambit_core::NetId {
    ambit_core::NetId(1 << 61 | u64::from(kind.0))
}

/// Gives a resource a master of its own, with no entity, that every client sees.
pub(crate) fn add_resource_master(masters: &mut Masters, kind: Kind) -> Row {
    let row = masters.insert_as(resource_id(kind));
    masters.place(row, Place::Everywhere);
    masters.advance();
    let marker = Value { bytes: kind.0.to_le_bytes().to_vec().into(), ..default() };
    masters.publish(row, RESOURCE, Some(marker), Duration::ZERO).expect("two bytes fit");
    row
}

/// Makes any change, insertion or removal of `R` a change of `kind`.
pub(crate) fn watch_resource<R: Resource>(app: &mut App, kind: Kind) {
    let row = add_resource_master(&mut app.world_mut().resource_mut::<MasterTable>(), kind);
    let note_changes = move |resource: Option<Res<R>>,
                             mut existed: Local<bool>,
                             pass: Res<DetectionPass>,
                             clock: Res<WorldClock>,
                             mut masters: ResMut<MasterTable>| {
        let existed = std::mem::replace(&mut *existed, resource.is_some());
        if resource.map_or(existed, |resource| resource.is_changed()) {
            masters.touch(row, kind, pass.moment(&clock));
        }
    };
    app.add_systems(ChangeDetection, note_changes.in_set(DetectionSystems::NoteChanges));
}
