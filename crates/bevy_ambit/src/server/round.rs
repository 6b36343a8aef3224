//! `round_triggered`: encodes what changed, once, and gives each viewer what is due.

use std::time::Duration;

use ambit_core::{
    budget::ServerBudget,
    schedule::Job,
    viewer::{Round, RoundScratch, Totals},
    wire::messages::ServerMessage,
};
use bevy::{platform::time::Instant, prelude::*};

use super::{
    Arriving, Connection, MasterTable, Relevance, Viewing,
    outlook::{Outlooks, Ties},
    publish::publish_touched,
    sleep, workers,
};
use crate::{
    AmbitSettings, AmbitStats, Budget, WorldClock, despawns, diagnostics,
    message::{Mail, deliver_mail},
    turn::in_turn,
};

/// With fewer masters than this watched in all, waking another thread costs more than it saves.
const WORTH_SHARING: usize = 4_000;

#[derive(Resource, Default)]
pub(super) struct NextRound(Duration);

/// What one round leaves for the next.
#[derive(Resource, Default)]
pub(super) struct Workshop {
    desks: Vec<RoundScratch>,
    budget: ServerBudget,
    last: Totals,
}

pub(super) fn round_triggered(world: &mut World) {
    let now = world.resource::<WorldClock>().now();
    let settings = world.resource::<AmbitSettings>();
    let round = Round {
        now,
        real_time: world.resource::<Time<Real>>().elapsed(),
        interval: settings.round_interval,
        settle: settings.settle_time,
        edge_margin: settings.edge_margin.max(0.0),
        look_ahead: settings.look_ahead.max(settings.round_interval).as_secs_f32(),
        scheduler: settings.scheduler,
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
        // A despawn would wait a whole round for this frame's messages about its entity.
        if world.resource::<MasterTable>().any_despawned() {
            world.run_system_cached(deliver_mail).expect("its data always exists");
        }
        publish_touched(world);
        world.resource_mut::<MasterTable>().begin_round(now);
        despawns::forget_old(world);
        world.resource_mut::<Relevance>().begin_round(round);
        let mut workshop = std::mem::take(&mut *world.resource_mut::<Workshop>());
        world
            .run_system_cached_with(run_viewers, (round, &mut workshop))
            .expect("its data always exists");
        world
            .run_system_cached_with(collect_packets, &mut workshop)
            .expect("its data always exists");
        let totals = workshop.last;
        *world.resource_mut::<Workshop>() = workshop;
        world.run_system_cached(sleep::put_to_sleep).expect("its data always exists");

        let mut stats = world.resource_mut::<AmbitStats>();
        stats.count_round(&totals, started.elapsed());
        world.run_system_cached_with(diagnostics::measure, totals).expect("its data always exists");
    });
}

fn run_viewers(
    (In(round), InMut(workshop)): (In<Round>, InMut<Workshop>),
    viewers: Query<(Entity, &Viewing, Ties, Option<&Budget>)>,
    mail: Query<(&Viewing, &Mail)>,
    arrivals: Query<(Entity, &Viewing), With<Arriving>>,
    outlooks: Outlooks,
    settings: Res<AmbitSettings>,
    mut commands: Commands,
) {
    let Workshop { desks, budget, last } = workshop;
    let (masters, in_parallel) = (&**outlooks.masters, last.watched > WORTH_SHARING);
    for (viewer, mail) in mail.iter().filter(|(_, mail)| !mail.is_empty()) {
        viewer.lock().await_messages_about(mail.subjects());
    }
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

    // A host's own player sees the masters. Its viewer serves messages and the overlay.
    for (client, viewer, ties, _) in local {
        let (mut viewer, mut desk) = (viewer.lock(), RoundScratch::default());
        outlooks.with(client, ties, |outlook| {
            viewer.collect_jobs(masters, &round, outlook, None, &mut desk)
        });
        viewer.pack(masters, &round, &std::mem::take(&mut desk.jobs), 0, &mut desk);
        viewer.acknowledge_all(round.real_time);
    }

    workers::for_each(&remote, desks, in_parallel, |start, batch, desk| {
        desk.has_server_budget = settings.server_budget.is_some();
        Viewing::for_each(batch.iter().map(|(_, item)| item.1), |nth, viewer| {
            let (label, (client, _, ties, own_budget)) = batch[nth];
            let (index, first) = (start + nth, desk.jobs.len());
            let limit = own_budget.map(|budget| budget.0).or(settings.client_budget);
            outlooks.with(client, ties, |outlook| {
                viewer.collect_jobs(masters, &round, outlook, limit, desk)
            });
            if desk.has_server_budget {
                viewer.prioritize_jobs(&mut desk.jobs[first..], index as u32, masters, &round);
            } else {
                let mut jobs = std::mem::take(&mut desk.jobs);
                viewer.pack(masters, &round, &jobs, label, desk);
                jobs.clear();
                desk.jobs = jobs;
            }
        });
    });

    let Some(rate) = settings.server_budget else { return *budget = default() };
    let mut jobs: Vec<Job> = desks.iter_mut().flat_map(|desk| desk.jobs.drain(..)).collect();
    budget.grant(&mut jobs, round.scheduler, rate, round.now, round.interval);
    workers::for_each(&remote, desks, in_parallel, |start, batch, desk| {
        desk.has_server_budget = true;
        for (index, &(label, (_, viewer, ..))) in (start..).zip(batch) {
            let first_of = |index| jobs.partition_point(|job| job.viewer() < index);
            viewer.lock().pack(
                masters,
                &round,
                &jobs[first_of(index)..first_of(index + 1)],
                label,
                desk,
            );
        }
    });
    budget.spend(desks.iter().map(|desk| desk.totals.bytes).sum());
}

fn collect_packets(InMut(workshop): InMut<Workshop>, mut connections: Query<&mut Connection>) {
    workshop.last = Totals::default();
    for desk in &mut workshop.desks {
        for (label, packet) in desk.packets.iter() {
            if let Ok(mut connection) = connections.get_mut(Entity::from_bits(label)) {
                connection.outbox.unreliable(packet);
            }
        }
        desk.packets.clear();
        for label in desk.barriers.drain(..) {
            if let Ok(mut connection) = connections.get_mut(Entity::from_bits(label)) {
                connection.outbox.reliable(&ServerMessage::Commit(default()).encode());
            }
        }
        workshop.last += std::mem::take(&mut desk.totals);
    }
}
