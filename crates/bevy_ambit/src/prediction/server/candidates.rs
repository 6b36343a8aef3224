//! After each round, chooses the entities in each client's view that its snapshots may carry.

use ambit_core::{
    NetId,
    tick::snapshot::MAX_ENTRIES,
    viewer::InView,
    zones::{Timeline, Zone},
};
use bevy::{
    ecs::system::SystemParam,
    platform::collections::{HashMap, HashSet},
    prelude::*,
};

use super::stream::{Candidate, Stream, Streams, Viewpoint};
use crate::{
    motion::segment::Motion,
    prediction::{
        pose_history::PoseHistory,
        settings::TickSettings,
        spawning::PredictedBy,
        timeline::{TimelineOverride, all_zones},
    },
    replication::{
        components::MasterTable,
        position::{layer_of, world_position},
        server::view::ClientView,
        visibility::Class,
        zones::{ConsistencyZones, Pivots},
    },
    shared::{
        clock::WorldClock,
        hierarchy::lineage,
        ids::{self, NetIds},
        settings::AmbitSettings,
    },
};

/// The zone that holds an entity for one client.
#[derive(Clone, Copy)]
pub(super) struct Holding {
    pub zone: Zone,
    pub index: u8,
    distance: f32,
}

/// Of two zones that hold an entity, the one whose timeline has the higher rank counts.
fn rank(timeline: Timeline) -> u8 {
    match timeline {
        Timeline::Predicted => 2,
        Timeline::Interpolated => 1,
        _ => 0,
    }
}

/// The zone that gives an entity its timeline, if every radius is longer by the factor `stretch`.
pub(super) fn holding(
    viewpoints: &[Viewpoint],
    (position, aura): (Vec3, f32),
    (layer, class): (u32, u16),
    stretch: f32,
) -> Option<Holding> {
    let held_by = |viewpoint: &Viewpoint| {
        let zones = &viewpoint.zones.0;
        let rings = zones.view(class).filter(|_| viewpoint.layer == layer)?;
        let distance = (zones.distance(position - viewpoint.centre) - aura).max(0.0);
        let index = rings.index_at(distance / stretch)?;
        Some(Holding { zone: rings.zones()[index], index: index as u8, distance })
    };
    viewpoints.iter().filter_map(held_by).max_by_key(|holding| rank(holding.zone.timeline))
}

#[derive(SystemParam)]
pub(super) struct Scene<'w, 's> {
    world: &'w World,
    special: Query<'w, 's, &'static ids::NetId, Or<(With<TimelineOverride>, With<PredictedBy>)>>,
    rewindable: Query<'w, 's, &'static PoseHistory>,
}

pub(super) fn choose_candidates(
    mut params: ParamSet<(Scene, ResMut<Streams>)>,
    mut last_round: Local<u64>,
) {
    let round = params.p0().world.resource::<MasterTable>().rounds();
    if std::mem::replace(&mut *last_round, round) == round {
        return;
    }
    let mut streams = std::mem::take(&mut params.p1().0);
    let Scene { world, special, rewindable } = params.p0();
    let special = HashSet::<NetId>::from_iter(special.iter().map(|id| id.0));
    let replicated = rewindable.iter().filter_map(|history| history.replicated);
    let rewindable =
        HashSet::<NetId>::from_iter(replicated.flat_map(|ids| [ids.nearest, ids.root]));
    streams.retain(|&client, stream| {
        let Some(view) = world.get::<ClientView>(client) else { return false };
        let in_view = Vec::from_iter(view.lock().in_view());
        stream.viewpoints = viewpoints(world, client);
        stream.candidates = Some(candidates(world, stream, &in_view, &special));
        note_sent_motions(
            world,
            stream,
            in_view.iter().filter(|seen| rewindable.contains(&seen.id)),
        );
        true
    });
    params.p1().0 = streams;
}

fn viewpoints(world: &World, client: Entity) -> Vec<Viewpoint> {
    let viewpoint = |pivot: Entity| {
        let zones = world.get::<ConsistencyZones>(pivot)?;
        all_zones(zones).find(|zone| zone.timeline != Timeline::DeadReckoned)?;
        Some(Viewpoint {
            centre: world_position(world, pivot)?,
            layer: layer_of(world, pivot),
            zones: zones.clone(),
        })
    };
    world
        .get::<Pivots>(client)
        .into_iter()
        .flat_map(|all| all.iter())
        .filter_map(viewpoint)
        .collect()
}

fn candidates(
    world: &World,
    stream: &Stream,
    in_view: &[InView],
    special: &HashSet<NetId>,
) -> Vec<Candidate> {
    let (masters, ids) = (world.resource::<MasterTable>(), world.resource::<NetIds>());
    let stretch = 1.0 + world.resource::<AmbitSettings>().edge_margin.max(0.0);
    let before = HashMap::<_, _>::from_iter(
        stream.candidates.iter().flatten().map(|old| (old.id, old.timeline)),
    );
    // Most of the view is the far crowd, which this rules out without a look at its components.
    let reaches = Vec::from_iter(stream.viewpoints.iter().map(|viewpoint| {
        let near =
            all_zones(&viewpoint.zones).filter(|zone| zone.timeline != Timeline::DeadReckoned);
        near.map(|zone| zone.radius * stretch).fold(0.0, f32::max)
    }));
    let is_in_reach = |&(position, aura): &(Vec3, f32)| {
        let distance =
            |viewpoint: &Viewpoint| viewpoint.zones.0.distance(position - viewpoint.centre) - aura;
        stream
            .viewpoints
            .iter()
            .zip(&reaches)
            .any(|(viewpoint, reach)| distance(viewpoint) <= *reach)
    };
    let holding_of = |seen: &InView| {
        let place =
            Some((masters.position(seen.root)?, masters.aura(seen.root))).filter(is_in_reach)?;
        let root = lineage(world, ids.find(seen.id)?).last()?;
        let profile = (layer_of(world, root), world.get::<Class>(root).map_or(0, |class| class.0));
        // It crosses inwards at a zone's edge and outwards past the margin, so that it does not flicker.
        let with_margin = holding(&stream.viewpoints, place, profile, stretch);
        let stays = with_margin.filter(|held| before.get(&seen.id) == Some(&held.zone.timeline));
        let at_edge = holding(&stream.viewpoints, place, profile, 1.0);
        [stays, at_edge].into_iter().flatten().max_by_key(|held| rank(held.zone.timeline))
    };

    let mut found = Vec::new();
    for seen in in_view {
        let held = holding_of(seen).filter(|held| held.zone.timeline != Timeline::DeadReckoned);
        let priority = match held {
            _ if seen.controls => -1.0,
            Some(held) => held.distance,
            None if special.contains(&seen.id) => f32::MAX,
            None => continue,
        };
        let zone = held.map_or(Zone::everywhere(), |held| held.zone);
        found.push((priority, Candidate::new(seen.id, zone, seen.zone, seen.controls)));
    }
    found.sort_by(|(a, first), (b, second)| a.total_cmp(b).then(first.id.cmp(&second.id)));
    found.truncate(world.resource::<TickSettings>().max_snapshot_entities.min(MAX_ENTRIES));
    found.into_iter().map(|(_, candidate)| candidate).collect()
}

fn note_sent_motions<'a>(
    world: &World,
    stream: &mut Stream,
    in_view: impl Iterator<Item = &'a InView>,
) {
    let mut before = std::mem::take(&mut stream.sent_motions);
    let now = world.resource::<WorldClock>().now();
    for seen in in_view {
        // The client moves its own by its actions, with no delay.
        let entity = world.resource::<NetIds>().find(seen.id).filter(|_| !seen.controls);
        let segment = entity.and_then(|entity| world.get::<Motion>(entity)).map(|motion| motion.0);
        stream.sent_motions.note(&mut before, seen.id, seen.last_packet, segment, now);
    }
}
