//! Moves replicas from one timeline to another, as the snapshots say.

use std::collections::BTreeMap;

use ambit_core::{Kind, NetId, tick::snapshot::Mode, zones::Timeline};
use bevy::prelude::*;

use super::{
    existence::{Lifetimes, set_alive},
    link::TickLink,
    tracks::Tracks,
};
use crate::{
    motion::{
        pose::Pose,
        segment::{Motion, NotReckoned},
    },
    prediction::{
        placement::{Placed, placement, set_placement},
        simulate::Simulated,
        timeline::CurrentTimeline,
        types::{RESOURCES, Scope, TickTypes},
    },
    replication::{
        client::{
            apply::{find_replica, write_replicas},
            departures::Departures,
            diverted::Diverted,
        },
        components::Granted,
        server::changes::resource_id,
        values::encode_or_last,
    },
    shared::{clock::WorldClock, ids::NetIds, registry::component::NO_ENTITY, systems::call},
};

/// The replicas that are not dead reckoned. The predicted resources count as one, which has no entity.
#[derive(Resource, Default)]
pub(super) struct Timelines(pub BTreeMap<NetId, (Entity, Timeline)>);

impl Timelines {
    pub fn predicted(&self) -> impl Iterator<Item = (NetId, Entity)> {
        let predicted = self.0.iter().filter(|(_, (_, timeline))| *timeline == Timeline::Predicted);
        predicted.map(|(id, (entity, _))| (*id, *entity))
    }

    pub fn is_predicted(&self, id: NetId) -> bool {
        self.0.get(&id).is_some_and(|(_, timeline)| *timeline == Timeline::Predicted)
    }
}

/// Returns where each replica that has left a timeline or become interpolated was before. A rollback blends those
/// that have become predicted.
pub(super) fn switch_timelines(world: &mut World) -> Vec<(Entity, Option<Placed>)> {
    let mut crossed = Vec::new();
    for (id, entity, timeline) in call(world, list_switches, ()) {
        debug!(id = %crate::shared::ids::NetId(id), ?timeline, "replica changes timeline");
        if timeline != Timeline::Predicted {
            crossed.push((entity, Placed::of(world, entity)));
        }
        // A despawn that was only predicted can no longer be rolled back.
        if world.resource::<Timelines>().is_predicted(id) {
            set_alive(world, id, true);
        }
        set_timeline(world, id, entity, timeline);
    }
    crossed
}

fn list_switches(
    (mut timelines, mut tracks, mut link): (ResMut<Timelines>, ResMut<Tracks>, ResMut<TickLink>),
    (mut lifetimes, mut departures): (ResMut<Lifetimes>, ResMut<Departures>),
    mut replicas: Query<(Option<&mut CurrentTimeline>, Has<Granted>)>,
    ids: Res<NetIds>,
) -> Vec<(NetId, Entity, Timeline)> {
    let find = |id| if id == RESOURCES { Some(NO_ENTITY) } else { ids.find(id) };
    // No snapshot tells of what changes during a pause, so the rounds must.
    if link.is_paused {
        tracks.0.clear();
        departures.delayed.clear();
    }
    timelines.0.retain(|id, (entity, _)| find(*id) == Some(*entity));
    lifetimes
        .unconfirmed
        .retain(|id, _| !tracks.0.contains_key(id) && timelines.0.contains_key(id));

    let mut switches = Vec::new();
    for (&id, &(entity, _)) in &timelines.0 {
        if !tracks.0.contains_key(&id)
            && !lifetimes.unconfirmed.contains_key(&id)
            && !lifetimes.hidden.contains_key(&id)
        {
            switches.push((id, entity, Timeline::DeadReckoned));
        }
    }
    let can_predict = link.comparable().is_some();
    for (&id, track) in tracks
        .0
        .iter_mut()
        .filter(|(id, track)| !track.is_over && !lifetimes.hidden.contains_key(id))
    {
        let Some(entity) = find(id) else { continue };
        let (shown, is_granted) = replicas.get_mut(entity).unwrap_or((None, false));
        if let Some(mut shown) = shown {
            shown.on_server = track.samples.back().and_then(|sample| sample.placement);
        }
        let current =
            timelines.0.get(&id).map_or(Timeline::DeadReckoned, |(_, timeline)| *timeline);
        let wanted = match track.mode {
            _ if is_granted => Timeline::DeadReckoned,
            Mode::Predicted if can_predict => Timeline::Predicted,
            Mode::Predicted => continue,
            Mode::Interpolated { .. } => Timeline::Interpolated,
        };
        if wanted == current {
            continue;
        }
        track.written = None;
        if track.despawned_at.is_some() && current == Timeline::DeadReckoned {
            track.lag = (link.shown - track.samples[0].tick as f64).max(0.0);
        }
        link.is_unreconciled |= wanted == Timeline::Predicted;
        switches.push((id, entity, wanted));
    }
    switches
}

pub(super) fn set_timeline(world: &mut World, id: NetId, entity: Entity, timeline: Timeline) {
    let all = &mut world.resource_mut::<Timelines>().into_inner().0;
    match timeline {
        Timeline::DeadReckoned => all.remove(&id),
        _ => all.insert(id, (entity, timeline)),
    };
    let ended = call(world, divert, (id, entity, timeline));
    write_replicas(world, &ended);

    let now = world.resource::<WorldClock>().now();
    let Some(mut replica) =
        find_replica(world, id).and_then(|entity| world.get_entity_mut(entity).ok())
    else {
        return;
    };
    if timeline == Timeline::DeadReckoned {
        let position = replica.get::<Motion>().map(|motion| motion.position_at(now));
        let (rotation, scale) =
            replica.get::<Pose>().map(|pose| (pose.rotation(), pose.scale())).unzip();
        replica.remove::<(CurrentTimeline, NotReckoned, Simulated)>();
        if let Some((translation, old)) = position.zip(placement(world, entity)) {
            let (rotation, scale) = (rotation.unwrap_or(old.rotation), scale.unwrap_or(old.scale));
            set_placement(world, entity, Transform { translation, rotation, scale });
        }
    } else if timeline == Timeline::Predicted {
        replica.insert((CurrentTimeline { timeline, on_server: None }, NotReckoned, Simulated));
    } else {
        replica
            .remove::<Simulated>()
            .insert((CurrentTimeline { timeline, on_server: None }, NotReckoned));
    }
}

/// Keeps the rounds off the components that `timeline` takes from snapshots. Returns their values for the others.
fn divert(
    In((id, entity, timeline)): In<(NetId, Entity, Timeline)>,
    mut params: ParamSet<(&World, ResMut<Diverted>)>,
) -> Vec<ambit_core::Write> {
    let mut diverted = std::mem::take(&mut *params.p1());
    let world = params.p0();
    let present = |kind: Kind| encode_or_last(world, entity, kind);
    let types = world.resource::<TickTypes>().iter();
    let replicated = types.filter(|known| {
        known.belongs_to(id) && !matches!(known.scope, Scope::Placement | Scope::Input)
    });
    let mut ended = Vec::new();
    if id == RESOURCES {
        for kind in replicated.filter_map(|known| known.kind_on(Timeline::Predicted)) {
            let kinds = if timeline == Timeline::Predicted { &[kind][..] } else { &[] };
            ended.extend(diverted.set(resource_id(kind), kinds, present));
        }
    } else {
        ended = diverted.set(
            id,
            &Vec::from_iter(replicated.filter_map(|known| known.kind_on(timeline))),
            present,
        );
    }
    *params.p1() = diverted;
    ended
}
