//! `round_triggered`: encodes what changed, once, and gives each viewer what is due.

use std::time::Duration;

use ambit_core::{
    motion::in_range,
    viewer::{Eye, Outlook, Own, Round},
};
use bevy::{ecs::entity_disabling::Disabled, platform::time::Instant, prelude::*};

use super::{Connection, MasterTable, Seat, Viewing, publish::publish_touched};
use crate::{
    AmbitSettings, AmbitStats, ConsistencyZones, Controls, Grants, NetIds, Owned, Pivots, Sight,
    WorldClock,
    motion::{layer_of, lineage, world_position},
    registry::Registry,
    turn::in_turn,
};

#[derive(Resource, Default)]
pub(super) struct NextRound(Duration);

pub(super) fn round_triggered(world: &mut World) {
    let now = world.resource::<WorldClock>().now();
    let settings = world.resource::<AmbitSettings>();
    let round = Round {
        now,
        interval: settings.round_interval,
        settle: settings.settle_time,
        edge_margin: settings.edge_margin.max(0.0),
    };
    let next = &mut world.resource_mut::<NextRound>().0;
    // The second test notices an interval that has been shortened.
    if now < *next && *next - now <= round.interval {
        return;
    }
    // Keep the beat through uneven frames, but do not run the rounds that a stall skipped.
    let on_beat = next.saturating_add(round.interval);
    *next =
        if *next <= now && now < on_beat { on_beat } else { now.saturating_add(round.interval) };

    in_turn(world, move |world| {
        let started = Instant::now();
        publish_touched(world);
        world.resource_mut::<MasterTable>().begin_round();
        world.run_system_cached_with(run_viewers, round).expect("its data always exists");
        world.run_system_cached_with(collect_packets, now).expect("its data always exists");
        let mut stats = world.resource_mut::<AmbitStats>();
        stats.rounds += 1;
        stats.round_time = started.elapsed();
    });
}

fn run_viewers(
    In(round): In<Round>,
    world: &World,
    viewers: Query<(Entity, &Viewing, Option<&Pivots>, Option<&Controls>, Option<&Grants>)>,
) {
    let (masters, ids) = (world.resource::<MasterTable>(), world.resource::<NetIds>());
    let vetoes = &world.resource::<Registry>().vetoes;
    let enabled = |entity: &Entity| world.get::<Disabled>(*entity).is_none();
    let row =
        |entity| world.get::<Owned>(entity).filter(|_| enabled(&entity)).map(|owned| owned.row);
    let eye = |pivot| {
        let centre = world_position(world, pivot).filter(|centre| in_range(*centre));
        Some(Eye {
            centre: centre.or_else(|| masters.position(row(pivot)?))?,
            layer: layer_of(world, pivot),
            zones: &world.get::<ConsistencyZones>(pivot)?.0,
        })
    };
    viewers.par_iter().for_each(|(client, viewer, pivots, controls, grants)| {
        let eyes: Vec<_> = pivots
            .into_iter()
            .flat_map(|pivots| pivots.iter())
            .filter(enabled)
            .filter_map(eye)
            .collect();
        let controlled =
            controls.into_iter().flat_map(|all| all.iter()).map(|entity| (entity, true));
        let granted = grants.into_iter().flat_map(|all| all.iter()).map(|entity| (entity, false));
        // A replica needs its ancestors, so not even a veto hides those.
        let own = controlled.chain(granted).flat_map(|(own, controls)| {
            lineage(world, own).filter_map(move |entity| {
                Some(Own { row: row(entity)?, controls: controls && entity == own })
            })
        });
        let mut own: Vec<_> = own.collect();
        own.sort_unstable_by_key(|own| own.row);
        let hides =
            |&entity: &Entity| vetoes.iter().any(|hides| hides(&Sight { world, client, entity }));
        let allows = |id| vetoes.is_empty() || !ids.all().get(&id).is_some_and(hides);
        viewer.lock().round(masters, &round, &Outlook { eyes: &eyes, own: &own, allows: &allows });
    });
}

fn collect_packets(
    In(now): In<Duration>,
    mut viewers: Query<(&mut Viewing, Option<&Seat>)>,
    mut connections: Query<&mut Connection>,
    mut stats: ResMut<AmbitStats>,
) {
    for (mut viewer, seat) in &mut viewers {
        let viewer = viewer.get_mut();
        match seat.and_then(|seat| connections.get_mut(seat.connection?).ok()) {
            Some(mut connection) => {
                stats.deferred_updates += viewer.deferred() as u64;
                viewer.drain_outgoing().for_each(|packet| connection.outbox.unreliable(packet));
            }
            // A host's own player sees the masters. Its viewer serves messages and the overlay.
            None => viewer.acknowledge_all(now),
        }
    }
}
