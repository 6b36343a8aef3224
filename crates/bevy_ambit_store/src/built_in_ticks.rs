//! Ambit's own components for ticks, in forms that do not change when they do.

use bevy::prelude::*;
use bevy_ambit::{
    prelude::*,
    ticks::{Hitbox, Timeline, TimelineOverride},
};

use crate::{built_in::add, entities::insert, format::names};

/// A timeline is stored as its index here.
const TIMELINES: [Timeline; 3] =
    [Timeline::DeadReckoned, Timeline::Interpolated, Timeline::Predicted];

fn index_of(timeline: Timeline) -> u8 {
    TIMELINES.iter().position(|known| *known == timeline).unwrap_or(0) as u8
}

fn timeline_at(index: u8) -> Timeline {
    TIMELINES.get(usize::from(index)).copied().unwrap_or_default()
}

/// For each view, its class if it has one, and each zone's timeline and snapshot interval.
pub(crate) type StoredTimelines = Vec<(Option<u16>, Vec<(u8, u8)>)>;

/// The timelines are part of the zones, so no component goes when their row does.
#[derive(Component)]
struct NoComponent;

/// Call it after the zones have been registered, since these are restored into them.
pub(crate) fn register_types(app: &mut App) {
    add::<StoredTimelines, Changed<ConsistencyZones>, NoComponent>(
        app,
        names::ZONE_TIMELINES,
        |world, entity, _| timelines_of(world.get(entity)?),
        |world, entity, timelines, _, _| {
            if let Some(mut zones) = world.get_mut::<ConsistencyZones>(entity) {
                set_timelines(&mut zones, timelines);
            }
        },
    );
    add::<u8, Changed<TimelineOverride>, TimelineOverride>(
        app,
        names::TIMELINE,
        |world, entity, _| Some(index_of(world.get::<TimelineOverride>(entity)?.0)),
        |world, entity, index, _, _| insert(world, entity, TimelineOverride(timeline_at(index))),
    );
    add::<([f32; 3], f32), Changed<Hitbox>, Hitbox>(
        app,
        names::HITBOX,
        |world, entity, _| {
            world.get::<Hitbox>(entity).map(|hitbox| (hitbox.half_size().into(), hitbox.radius()))
        },
        |world, entity, (half_size, radius), _, _| {
            insert(world, entity, Hitbox::rounded(Vec3::from(half_size), radius));
        },
    );
}

fn views(zones: &ConsistencyZones) -> impl Iterator<Item = (Option<Class>, &[Zone])> {
    [(None, zones.zones())]
        .into_iter()
        .chain(zones.views().map(|(class, view)| (Some(class), view)))
}

/// `None` if they are all as a zone has them to begin with.
fn timelines_of(zones: &ConsistencyZones) -> Option<StoredTimelines> {
    let stored = |zone: &Zone| (index_of(zone.timeline), zone.snapshot_interval);
    views(zones)
        .flat_map(|(_, view)| view)
        .find(|zone| stored(zone) != stored(&Zone::everywhere()))?;
    Some(
        views(zones)
            .map(|(class, view)| (class.map(|class| class.0), view.iter().map(stored).collect()))
            .collect(),
    )
}

fn set_timelines(zones: &mut ConsistencyZones, timelines: StoredTimelines) {
    for (class, stored) in timelines {
        let class = class.map(Class);
        let Some(mut view) =
            views(zones).find(|(other, _)| *other == class).map(|(_, view)| view.to_vec())
        else {
            continue;
        };
        for (zone, (timeline, interval)) in view.iter_mut().zip(stored) {
            zone.timeline = timeline_at(timeline);
            zone.snapshot_interval = interval;
        }
        // It fails only for a hidden class, which has no zones.
        _ = zones.set_zones(class, view);
    }
}
