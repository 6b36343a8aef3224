//! `round_triggered`: encodes what changed, once, and gives each viewer what is due.

use std::time::Duration;

use ambit_core::{
    Kind,
    masters::{Row, TooLarge},
    motion::in_range,
    snapshot::Value,
    viewer::{Outgoing, Round},
};
use bevy::{platform::time::Instant, prelude::*};

use super::{Connection, MasterTable, Viewing};
use crate::{
    AmbitError, AmbitSettings, AmbitStats, ConsistencyZones, Controls, NetIds, Owned, Pivots,
    WorldClock, registry::Registry, turn::in_turn,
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
        publish_changes(world);
        let deferred =
            world.run_system_cached_with(run_viewers, round).expect("its data always exists");
        let mut stats = world.resource_mut::<AmbitStats>();
        stats.rounds += 1;
        stats.deferred_updates += deferred;
        stats.round_time = started.elapsed();
    });
}

fn publish_changes(world: &mut World) {
    let registry = world.resource::<Registry>().clone();
    let mut masters = world.resource_mut::<MasterTable>();
    masters.advance();
    let mut errors = Vec::new();
    for (row, id, kind) in masters.take_touched() {
        let Some(&entity) = world.resource::<NetIds>().0.get(&id) else { continue };
        let value = registry.component(kind).capture(world.entity(entity));
        errors.extend(value.and_then(|value| publish(world, entity, row, kind, value)).err());
    }
    errors.into_iter().for_each(|error| error.report(world));
    world.resource_mut::<MasterTable>().begin_round();
}

/// Makes `value` the one that viewers get of a master's component.
pub(crate) fn publish(
    world: &mut World,
    entity: Entity,
    row: Row,
    kind: Kind,
    value: Option<Value>,
) -> Result<(), AmbitError> {
    let now = world.resource::<WorldClock>().now();
    world.resource_mut::<MasterTable>().publish(row, kind, value, now).map_err(|TooLarge(size)| {
        AmbitError::TooLarge {
            entity,
            name: world.resource::<Registry>().component(kind).name,
            size,
        }
    })
}

/// Returns how many due updates did not fit.
fn run_viewers(
    In(round): In<Round>,
    mut viewers: Query<(&mut Viewing, Option<&mut Connection>, Option<&Pivots>, Option<&Controls>)>,
    zones: Query<(&Transform, &ConsistencyZones, Option<&Owned>)>,
    owned: Query<&Owned>,
    masters: Res<MasterTable>,
) -> u64 {
    viewers.par_iter_mut().for_each(|(mut viewer, connection, pivots, controls)| {
        let pivots = zones.iter_many(pivots.into_iter().flat_map(|pivots| pivots.iter()));
        let pivots = pivots.filter_map(|(transform, zones, owned)| {
            let position = Some(transform.translation).filter(|position| in_range(*position));
            Some((position.or_else(|| masters.position(owned?.row))?, &zones.0))
        });
        let controlled = owned.iter_many(controls.into_iter().flat_map(|controls| controls.iter()));
        viewer.round(&masters, &round, pivots, controlled.map(|owned| owned.row));

        // A host's own player sees the masters. Its viewer only serves tools such as the overlay.
        let Some(mut connection) = connection else { return viewer.acknowledge_all(round.now) };
        for packet in viewer.drain_outgoing() {
            match packet {
                Outgoing::Datagram(packet) => connection.outbox.unreliable(packet),
                Outgoing::Bulk(packet) => connection.outbox.bulk(&packet),
            }
        }
    });
    viewers.iter().map(|(viewer, ..)| viewer.deferred() as u64).sum()
}
