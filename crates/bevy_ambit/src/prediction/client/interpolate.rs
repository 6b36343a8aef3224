//! Sets each interpolated replica between the two snapshots around the moment shown.

use std::sync::Arc;

use ambit_core::{NetId, zones::Timeline};
use bevy::prelude::*;

use super::{
    lifetimes::hide,
    link::TickLink,
    timelines::Timelines,
    tracks::{Track, Tracks},
};
use crate::{
    prediction::types::{Scope, TickTypes},
    replication::client::{apply::enable_if_detached, departures::Departures},
    shared::{
        registry::{
            component::{Boxed, typed},
            kinds::PARENT,
        },
        systems::call,
    },
};

/// What one frame changes.
#[derive(Default)]
struct Changes {
    /// Each with the index of its type.
    values: Vec<(Entity, usize, Option<Boxed>)>,
    despawns: Vec<NetId>,
}

pub(super) fn interpolate(world: &mut World) {
    let Changes { values, despawns } = call(world, find_changes, ());
    let types = world.resource::<TickTypes>().clone();
    for (entity, index, value) in values {
        types[index].put(world, entity, value);
        if types[index].scope == Scope::Parent {
            world.get_entity_mut(entity).into_iter().for_each(enable_if_detached);
        }
    }
    for id in despawns {
        world.resource_mut::<Departures>().delayed.remove(&id);
        hide(world, id);
    }
}

fn find_changes(mut params: ParamSet<(&World, ResMut<Tracks>)>) -> Changes {
    let mut tracks = std::mem::take(&mut *params.p1());
    let world = params.p0();
    let mut changes = Changes::default();
    for (&id, &(entity, timeline)) in &world.resource::<Timelines>().0 {
        let Some(track) = tracks.0.get_mut(&id) else { continue };
        let tick = world.resource::<TickLink>().shown - track.lag;
        track.forget_before(tick);
        if timeline != Timeline::Interpolated {
            continue;
        }
        // It is drawn at least once, however short its life.
        if track.has_been_drawn && track.despawned_at.is_some_and(|end| tick >= end as f64) {
            track.is_over = true;
            changes.despawns.push(id);
        } else {
            track.has_been_drawn = true;
            blend_values(world, entity, track, tick, &mut changes);
        }
    }
    *params.p1() = tracks;
    changes
}

fn blend_values(
    world: &World,
    entity: Entity,
    track: &mut Track,
    tick: f64,
    changes: &mut Changes,
) {
    let next = track.samples.partition_point(|sample| sample.tick as f64 <= tick);
    let from = &track.samples[next.saturating_sub(1)];
    let to = track.samples.get(next).filter(|_| next > 0).unwrap_or(from);
    let share = ((tick - from.tick as f64) / (to.tick - from.tick).max(1) as f64) as f32;
    let is_jump = from.tick != to.tick && track.jumps_into(next, None);
    let is_steady = from.state == to.state;
    // It loses its link if its parent leaves the view for a while.
    let is_linked = from.state.get(PARENT).is_some() == world.get::<ChildOf>(entity).is_some();
    if is_steady && is_linked && track.written.as_ref() == Some(&from.state) {
        return;
    }

    for (index, known) in world.resource::<TickTypes>().iter().enumerate() {
        let Some(kind) = known.kind_on(Timeline::Interpolated) else { continue };
        let (old, new) = (from.state.get(kind), to.state.get(kind));
        let blend = known
            .blend
            .as_ref()
            .filter(|_| old != new && !(is_jump && known.scope == Scope::Placement));
        if let Some((blend, (old, new))) = blend.zip(old.zip(new)) {
            if let Some((old, new)) = known.decode(world, old).zip(known.decode(world, new)) {
                changes.values.push((entity, index, Some(blend(&*old, &*new, share))));
            }
            continue;
        }

        let present =
            (known.read)(world, entity).and_then(|value| known.encode(world, &*value).ok()?);
        if present.as_deref() == old {
            continue;
        }
        let value = old.and_then(|bytes| known.decode(world, bytes));
        // A placement means nothing without its parent, which a round is about to bring.
        if known.scope == Scope::Parent
            && value
                .as_deref()
                .is_some_and(|value| typed::<ChildOf>(value).parent() == Entity::PLACEHOLDER)
        {
            return;
        }
        changes.values.push((entity, index, value));
    }
    track.written = is_steady.then(|| Arc::clone(&from.state));
}
