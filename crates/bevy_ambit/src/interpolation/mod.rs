//! Blends components that have no motion model from one update to the next, for display.

pub(crate) mod pose;

use std::{hash::Hash, ops::Deref, time::Duration};

use bevy::{ecs::change_detection::Tick, prelude::*};

use crate::{
    motion::{DeadReckonPositions, smoothing::Smoothing},
    replication::components::{Granted, Predicted, WrittenBy},
    shared::{disabling::DisablingAppExt, ids::Replica, role::playing, schedule::AmbitSystems},
};

/// Updates further apart than this are separate events and not a stream.
const LONGEST_BLEND: Duration = Duration::from_millis(1_100);
/// An update that comes this many times later than the one before has ended a stream.
const BREAK_IN_STREAM: u32 = 3;
/// How long an update that is not part of a stream takes to show: a round, by default.
const FIRST_BLEND: Duration = Duration::from_millis(100);

/// The value of `T` to draw. Ambit keeps it beside each `T` that is registered with
/// [`Replicate::interpolate`](crate::Replicate::interpolate), and leaves `T` itself to the game's logic.
///
/// On a replica it reaches each value of a steady stream in the time that lay between the last two,
/// so the stream looks continuous. A lone change takes 100 ms. It follows a master, a prediction or
/// a grant at once, and so it does when its entity teleports or jumps.
#[derive(Component, Debug)]
pub struct Interpolated<T: Send + Sync + 'static> {
    shown: T,
    /// `None` once the blend has ended.
    from: Option<T>,
    started: Duration,
    length: Duration,
    /// The time between the last two updates, or zero if that was too long for a stream.
    last_gap: Duration,
    seen: Tick,
    /// Whether to skip the blend of this frame's change.
    pub(crate) snaps: bool,
}

impl<T: Send + Sync + 'static> Deref for Interpolated<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.shown
    }
}

/// The systems that advance each type's blends. No two write the same component.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Blend;

/// The systems for each type are added by [`interpolate_component`].
pub(crate) struct InterpolationPlugin;

impl Plugin for InterpolationPlugin {
    fn build(&self, app: &mut App) {
        app.configure_sets(
            PreUpdate,
            Blend.after(DeadReckonPositions).in_set(AmbitSystems::DeadReckon),
        )
        .configure_sets(
            PostUpdate,
            Blend.after(AmbitSystems::SendPackets).before(AmbitSystems::Smooth),
        );
    }
}

pub(crate) fn interpolate_component<T: Component + Clone>(
    app: &mut App,
    blend: fn(&T, &T, f32) -> T,
) {
    let interpolate = move |mut values: Query<(
        Ref<T>,
        &mut Interpolated<T>,
        (Has<Replica>, Has<WrittenBy>),
        (Has<Predicted>, Has<Granted>),
        Option<&Smoothing>,
    )>,
                            time: Res<Time<Real>>| {
        let now = time.elapsed();
        for (value, mut display, remote, local, smoothing) in &mut values {
            let snaps = std::mem::take(&mut display.bypass_change_detection().snaps);
            let has_jumped = smoothing.is_some_and(Smoothing::has_jumped);
            if has_jumped && display.from.is_some() {
                display.length = Duration::ZERO;
            }
            let changed = snaps || value.last_changed() != display.seen;
            if changed {
                let gap = now.saturating_sub(display.started);
                let from_afar = (remote.0 || remote.1) && !local.0 && !local.1;
                display.from = (from_afar && !snaps && !has_jumped).then(|| display.shown.clone());
                let is_stream = gap <= LONGEST_BLEND.min(display.last_gap * BREAK_IN_STREAM);
                display.length = if is_stream { gap } else { gap.min(FIRST_BLEND) };
                display.last_gap = if gap <= LONGEST_BLEND { gap } else { Duration::ZERO };
                display.started = now;
                display.seen = value.last_changed();
            }
            if changed || display.from.is_some() {
                // This frame counts, or a stream would pause for a frame at each update.
                let share = (now - display.started + time.delta()).div_duration_f32(display.length);
                display.from.take_if(|_| share >= 1.0 || share.is_nan());
                display.shown = display
                    .from
                    .as_ref()
                    .map_or_else(|| T::clone(&value), |from| blend(from, &value, share));
            }
        }
    };
    app.add_observer_for_all(start::<T>)
        .add_observer(|remove: On<Remove, T>, mut commands: Commands| {
            commands.entity(remove.entity).try_remove::<Interpolated<T>>();
        })
        .add_systems(PreUpdate, interpolate.run_if(playing).in_set(Blend))
        // Again, for what the game has changed in this frame.
        .add_systems(PostUpdate, interpolate.run_if(playing).in_set(Blend));
}

fn start<T: Component + Clone>(
    add: On<Add, T>,
    values: Query<Ref<T>>,
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    if let Ok(value) = values.get(add.entity) {
        commands.entity(add.entity).try_insert(Interpolated {
            shown: T::clone(&value),
            from: None,
            started: time.elapsed(),
            length: Duration::ZERO,
            last_gap: Duration::ZERO,
            seen: value.last_changed(),
            snaps: false,
        });
    }
}
