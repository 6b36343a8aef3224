//! `round_triggered`: encodes what changed, once, and gives each viewer what is due.

use std::time::Duration;

use ambit_core::{
    budget::ServerBudget,
    cache,
    schedule::Job,
    viewer::{Round, RoundScratch, Totals, ViewChange},
    wire::commit::CommitEncoder,
};
use bevy::{platform::time::Instant, prelude::*};

use super::{
    arrivals::{NewArrivals, send_first_views},
    despawns::forget_old_despawns,
    diagnostics::measure_round,
    early_publishing::{EarlyPublishing, publish_early},
    interest::{ClientRelations, Interests},
    publish::publish_dirty,
    relevance::Relevance,
    sleep::put_to_sleep,
    unseen::{hide_far_masters, wake_in_view},
    view::{Arriving, ClientView, HolderIndex},
    workers,
};
use crate::{
    connection::{
        channels::{Channel, Urgency},
        server::connection::{Connection, prefetch_outboxes},
    },
    replication::{components::MasterTable, zones::Budget},
    shared::{
        clock::WorldClock, hooks::run_hooks, settings::AmbitSettings, stats::AmbitStats,
        steps::as_step, systems::call,
    },
};

/// With fewer masters than this watched in all, waking another thread costs more than it saves.
const WORTH_SHARING: usize = 4_000;
/// A viewer's first round is taken to cost as much as watching so many.
const NEWCOMER_COST: usize = 200;

#[derive(Resource, Default)]
pub(crate) struct NextRound(Duration);

/// What one round leaves for the next.
#[derive(Resource, Default)]
pub(super) struct ScratchPool {
    scratches: Vec<RoundScratch>,
    budget: ServerBudget,
    last: Totals,
    /// Those of a host's own player.
    local_changes: Vec<ViewChange>,
}

/// A round is about to run. The hooks may tell viewers what to wait for.
pub(crate) struct RoundStarting;

pub(crate) fn round_triggered(
    mut next: ResMut<NextRound>,
    settings: Res<AmbitSettings>,
    clock: Res<WorldClock>,
    time: Res<Time<Real>>,
    stats: Res<AmbitStats>,
    mut masters: ResMut<MasterTable>,
    arrivals: NewArrivals,
    mut early: ResMut<EarlyPublishing>,
    mut commands: Commands,
) {
    let now = clock.now();
    let round = Round {
        now,
        real_time: time.elapsed(),
        interval: settings.round_interval,
        settle: settings.settle_time,
        edge_margin: settings.edge_margin.max(0.0),
        look_ahead: settings.look_ahead.max(settings.round_interval).as_secs_f32(),
        loosening: stats.loosening,
        scheduler: settings.scheduler,
    };
    // The second test notices an interval that has been shortened.
    if now < next.0 && next.0 - now <= round.interval {
        let arrivals = Vec::from_iter(&arrivals);
        if !arrivals.is_empty() {
            commands
                .queue(as_step(move |world: &mut World| send_first_views(world, round, arrivals)));
        }
        // The round is due in the next frame, if that is as long as this one.
        if next.0 - now <= time.delta() && early.is_wanted(&masters) {
            commands.queue(as_step(publish_early));
        }
        return masters.between_rounds();
    }
    early.begin_round(&masters);
    // Keep the beat through uneven frames, but do not run the rounds that a stall skipped.
    let on_beat = next.0.saturating_add(round.interval);
    next.0 =
        if next.0 <= now && now < on_beat { on_beat } else { now.saturating_add(round.interval) };
    commands.queue(as_step(move |world: &mut World| run_round(world, round)));
}

fn run_round(world: &mut World, round: Round) {
    let started = Instant::now();
    run_hooks(world, RoundStarting);
    let sighting = wake_in_view(world, round);
    publish_dirty(world);
    world.resource_mut::<MasterTable>().begin_round(round.now);
    call(world, forget_old_despawns, ());
    world.resource_mut::<Relevance>().begin_round(round);
    let mut pool = std::mem::take(&mut *world.resource_mut::<ScratchPool>());
    // These two leave out disabled pivots and masters.
    world.run_system_cached_with(run_viewers, (round, &mut pool)).expect("its data always exists");
    call(world, note_view_changes, &mut pool);
    world.run_system_cached(put_to_sleep).expect("its data always exists");
    if let Some(sighting) = sighting {
        hide_far_masters(world, sighting);
    }
    call(world, collect_packets, &mut pool);
    let totals = pool.last;
    *world.resource_mut::<ScratchPool>() = pool;
    trace!(viewers = totals.viewers, bytes = totals.bytes, deferred = totals.deferred, "round");
    world.resource_mut::<AmbitStats>().count_round(&totals, started.elapsed());
    call(world, measure_round, totals);
}

fn run_viewers(
    (In(round), InMut(pool)): (In<Round>, InMut<ScratchPool>),
    viewers: Query<(Entity, &ClientView, ClientRelations, Option<&Budget>)>,

    arrivals: Query<(Entity, &ClientView), With<Arriving>>,
    interests: Interests,
    settings: Res<AmbitSettings>,
    mut commands: Commands,
) {
    let ScratchPool { scratches, budget, last, local_changes } = pool;
    let masters = &**interests.masters;

    for (client, viewer) in &arrivals {
        viewer.lock().note_arrival();
        commands.entity(client).remove::<Arriving>();
    }
    let (mut remote, mut local) = (Vec::with_capacity(last.viewers as usize), Vec::new());
    for item in &viewers {
        match item.1.connection {
            Some(connection) => remote.push((connection.to_bits(), item)),
            None => local.push(item),
        }
    }

    let newcomers = remote.len().saturating_sub(last.viewers as usize);
    let in_parallel = last.watched + newcomers * NEWCOMER_COST > WORTH_SHARING;
    // Neighbours read the same masters, which then stay in the caches. A server's budget breaks ties by this order.
    if in_parallel && settings.server_budget.is_none() {
        remote.sort_by_cached_key(|(_, (_, view, ..))| view.locality());
    }
    // A host's own player sees the masters. Its viewer serves messages and the overlay.
    for (client, viewer, relations, _) in local {
        let (mut viewer, mut scratch) = (viewer.lock(), RoundScratch::default());
        interests.with(client, relations, |interest| {
            viewer.collect_jobs(masters, &round, interest, None, &mut scratch)
        });
        viewer.pack(masters, &round, &std::mem::take(&mut scratch.jobs), 0, &mut scratch);
        viewer.acknowledge_all(round.real_time);
        local_changes.append(&mut scratch.view_changes);
    }

    workers::for_each(&remote, scratches, in_parallel, |start, batch, scratch| {
        scratch.has_server_budget = settings.server_budget.is_some();
        interests.prefetch(batch.iter().map(|(_, item)| item.2));
        ClientView::for_each(batch.iter().map(|(_, item)| item.1), |nth, viewer| {
            // This thread most likely takes the next batch too.
            if let Some((_, (_, view, relations, _))) = remote.get(start + batch.len() + nth) {
                cache::prefetch(*view);
                Interests::prefetch_relations(*relations);
            }
            let (label, (client, _, relations, own_budget)) = batch[nth];
            let (index, first) = (start + nth, scratch.jobs.len());
            let limit = own_budget.map(|budget| budget.0).or(settings.client_budget);
            interests.with(client, relations, |interest| {
                viewer.collect_jobs(masters, &round, interest, limit, scratch)
            });
            if scratch.has_server_budget {
                viewer.prioritize_jobs(&mut scratch.jobs[first..], index as u32, masters, &round);
            } else {
                let mut jobs = std::mem::take(&mut scratch.jobs);
                viewer.pack(masters, &round, &jobs, label, scratch);
                jobs.clear();
                scratch.jobs = jobs;
            }
        });
    });

    let Some(rate) = settings.server_budget else { return *budget = default() };
    let mut jobs: Vec<Job> =
        scratches.iter_mut().flat_map(|scratch| scratch.jobs.drain(..)).collect();
    budget.grant(&mut jobs, round.scheduler, rate, round.now, round.interval);
    workers::for_each(&remote, scratches, in_parallel, |start, batch, scratch| {
        scratch.has_server_budget = true;
        for (index, &(label, (_, viewer, ..))) in (start..).zip(batch) {
            let first_of = |index| jobs.partition_point(|job| job.viewer() < index);
            viewer.lock().pack(
                masters,
                &round,
                &jobs[first_of(index)..first_of(index + 1)],
                label,
                scratch,
            );
        }
    });
    budget.spend(scratches.iter().map(|scratch| scratch.totals.bytes).sum());
}

fn note_view_changes(InMut(pool): InMut<ScratchPool>, mut holders: ResMut<HolderIndex>) {
    let remote = pool.scratches.iter_mut().map(|scratch| &mut scratch.view_changes);
    // Each is taken whole, since a crowd that joins makes far more than later rounds do.
    for changes in remote.chain([&mut pool.local_changes]).map(std::mem::take) {
        holders.apply(&changes);
    }
}

fn collect_packets(InMut(pool): InMut<ScratchPool>, mut connections: Query<&mut Connection>) {
    pool.last = Totals::default();
    for scratch in &mut pool.scratches {
        let packets =
            scratch.packets.iter().map(|(label, packet)| (Entity::from_bits(label), packet));
        cache::in_batches(packets, |batch, next| {
            for connection in connections.iter_many(next.iter().map(|(connection, _)| *connection))
            {
                cache::prefetch(&connection.outbox);
            }
            prefetch_outboxes(
                &connections.as_readonly(),
                Channel::Unreliable,
                batch.iter().map(|(connection, _)| *connection),
            );
            for &(connection, packet) in &*batch {
                if let Ok(mut connection) = connections.get_mut(connection) {
                    connection.outbox.unreliable(packet);
                }
            }
        });
        scratch.totals.packets += scratch.packets.len() as u64;
        scratch.packets.clear();
        for label in scratch.barriers.drain(..) {
            if let Ok(mut connection) = connections.get_mut(Entity::from_bits(label)) {
                connection.outbox.commit(Urgency::Now, &CommitEncoder::default());
            }
        }
        pool.last += std::mem::take(&mut scratch.totals);
    }
}
