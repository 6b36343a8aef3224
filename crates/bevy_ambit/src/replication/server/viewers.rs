//! Runs a round's viewers, on all cores and over one or two frames, and queues their packets.

use ambit_core::{
    budget::ServerBudget,
    cache,
    masters::Masters,
    schedule::Job,
    viewer::{Round, RoundScratch, SavedInterest, Totals, ViewChange},
    wire::commit::CommitEncoder,
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    interest::{ClientRelations, Interests},
    view::{Arriving, ClientView, HolderIndex},
    workers,
};
use crate::{
    connection::{
        channels::{Channel, Urgency},
        server::connection::{Connection, prefetch_outboxes},
    },
    replication::{components::MasterTable, visibility::Vetoes, zones::Budget},
    shared::{settings::AmbitSettings, systems::call},
};

/// With fewer masters than this watched in all, waking another thread costs more than it saves.
const WORTH_SHARING: usize = 4_000;
/// A viewer's first round is taken to cost as much as watching so many.
const NEWCOMER_COST: usize = 200;
/// With fewer frames to a round, the next frame has a round of its own.
const LEAST_FRAMES_TO_SPLIT: u32 = 2;

/// The viewers' buffers, and what one round leaves for the next.
#[derive(Resource, Default)]
pub(super) struct RoundWork {
    scratches: Vec<RoundScratch>,
    budget: ServerBudget,
    /// Of the round in progress, and of the last.
    totals: Totals,
    last: Totals,
    /// Those of a host's own player.
    local_changes: Vec<ViewChange>,
}

impl RoundWork {
    /// Call it once, as each round finishes.
    pub fn take_totals(&mut self) -> Totals {
        self.last = std::mem::take(&mut self.totals);
        self.last
    }

    /// About how many masters a round has to look at, over all its viewers.
    fn load(&self, viewers: usize) -> usize {
        self.last.watched + viewers.saturating_sub(self.last.viewers as usize) * NEWCOMER_COST
    }
}

/// A remote client whose viewer has its round in the next frame, as it was when the round began.
pub(super) struct Postponed {
    client: Entity,
    connection: Entity,
    budget: Option<u64>,
    interest: SavedInterest,
}

/// A remote client, in this frame.
struct Remote<'a> {
    client: Entity,
    connection: Entity,
    view: &'a ClientView,
    relations: ClientRelations<'a>,
    budget: Option<u64>,
}

/// Runs every viewer, or if the round is split returns those that are left for the next frame.
pub(super) fn run_viewers(world: &mut World, round: Round) -> Vec<Postponed> {
    let mut work = std::mem::take(&mut *world.resource_mut::<RoundWork>());
    // This leaves out disabled pivots and masters.
    let postponed = world.run_system_cached_with(run_or_postpone, (round, &mut work));
    deliver(world, work);
    postponed.expect("its data always exists")
}

pub(super) fn run_postponed_viewers(world: &mut World, round: Round, postponed: Vec<Postponed>) {
    let mut work = std::mem::take(&mut *world.resource_mut::<RoundWork>());
    call(world, run_postponed, (round, postponed, &mut work));
    deliver(world, work);
}

fn deliver(world: &mut World, mut work: RoundWork) {
    call(world, note_view_changes, &mut work);
    call(world, collect_packets, &mut work);
    *world.resource_mut::<RoundWork>() = work;
}

/// A layer above inserts this if it needs each round to finish in its own frame.
#[derive(Resource, Default)]
pub(crate) struct KeepRoundsWhole;

/// What decides whether a round is split over two frames.
#[derive(SystemParam)]
struct Splitting<'w> {
    settings: Res<'w, AmbitSettings>,
    masters: Res<'w, MasterTable>,
    vetoes: Res<'w, Vetoes>,
    keep_whole: Option<Res<'w, KeepRoundsWhole>>,
    time: Res<'w, Time<Real>>,
}

impl Splitting<'_> {
    fn is_wanted(&self, round: &Round, last: &Totals) -> bool {
        // A server's budget is shared among all viewers at once, a veto reads the world as it is, and a
        // cluster, which keeps a log, changes the table between rounds without taking a step.
        let is_possible = self.settings.server_budget.is_none()
            && self.vetoes.0.is_empty()
            && self.masters.log.is_none()
            && self.keep_whole.is_none();
        is_possible
            && last.watched > self.settings.split_rounds_above
            && self.time.delta().saturating_mul(LEAST_FRAMES_TO_SPLIT) <= round.interval
    }
}

fn run_or_postpone(
    (In(round), InMut(work)): (In<Round>, InMut<RoundWork>),
    viewers: Query<(Entity, &ClientView, ClientRelations, Option<&Budget>)>,
    arrivals: Query<(Entity, &ClientView), With<Arriving>>,
    interests: Interests,
    settings: Res<AmbitSettings>,
    splitting: Splitting,
    mut commands: Commands,
) -> Vec<Postponed> {
    let masters = &**interests.masters;
    for (client, viewer) in &arrivals {
        viewer.lock().note_arrival();
        commands.entity(client).remove::<Arriving>();
    }
    let mut remote = Vec::with_capacity(work.last.viewers as usize);
    for (client, view, relations, own_budget) in &viewers {
        if let Some(connection) = view.connection {
            let budget = own_budget.map(|budget| budget.0).or(settings.client_budget);
            remote.push(Remote { client, connection, view, relations, budget });
            continue;
        }
        // A host's own player sees the masters. Its viewer serves messages and the overlay.
        let (mut viewer, mut scratch) = (view.lock(), RoundScratch::default());
        interests.with(client, relations, |interest| {
            viewer.run_round(masters, &round, interest, None, 0, &mut scratch)
        });
        viewer.acknowledge_all(round.real_time);
        work.local_changes.append(&mut scratch.view_changes);
    }

    let in_parallel = work.load(remote.len()) > WORTH_SHARING;
    // Neighbours read the same masters, which then stay in the caches. A server's budget breaks ties by this order.
    if in_parallel && settings.server_budget.is_none() {
        remote.sort_by_cached_key(|remote| remote.view.locality());
    }
    let is_split = splitting.is_wanted(&round, &work.last);
    // This frame takes less than half, since it has done the encoding too.
    let (now, later) = remote.split_at(if is_split { remote.len() * 2 / 5 } else { remote.len() });

    workers::for_each(now, &mut work.scratches, in_parallel, |start, batch, scratch| {
        scratch.has_server_budget = settings.server_budget.is_some();
        interests.prefetch(batch.iter().map(|remote| remote.relations));
        ClientView::for_each(batch.iter().map(|remote| remote.view), |nth, viewer| {
            // This thread most likely takes the next batch too.
            if let Some(ahead) = now.get(start + batch.len() + nth) {
                cache::prefetch(ahead.view);
                Interests::prefetch_relations(ahead.relations);
            }
            let Remote { client, connection, relations, budget, .. } = batch[nth];
            interests.with(client, relations, |interest| {
                if scratch.has_server_budget {
                    let (index, first) = ((start + nth) as u32, scratch.jobs.len());
                    viewer.collect_jobs(masters, &round, interest, budget, scratch);
                    viewer.prioritize_jobs(&mut scratch.jobs[first..], index, masters, &round);
                } else {
                    let label = connection.to_bits();
                    viewer.run_round(masters, &round, interest, budget, label, scratch);
                }
            });
        });
    });
    match settings.server_budget {
        Some(rate) => pack_within_budget(now, masters, &round, rate, in_parallel, work),
        None => work.budget = default(),
    }
    postpone(later, &interests)
}

/// Shares a server's budget of `rate` bytes a second among the jobs that the viewers have offered.
fn pack_within_budget(
    remote: &[Remote],
    masters: &Masters,
    round: &Round,
    rate: u64,
    in_parallel: bool,
    RoundWork { scratches, budget, .. }: &mut RoundWork,
) {
    let mut jobs: Vec<Job> =
        scratches.iter_mut().flat_map(|scratch| scratch.jobs.drain(..)).collect();
    budget.grant(&mut jobs, round.scheduler, rate, round.now, round.interval);
    workers::for_each(remote, scratches, in_parallel, |start, batch, scratch| {
        scratch.has_server_budget = true;
        for (index, remote) in (start..).zip(batch) {
            let first_of = |index| jobs.partition_point(|job| job.viewer() < index);
            let granted = &jobs[first_of(index)..first_of(index + 1)];
            remote.view.lock().pack(masters, round, granted, remote.connection.to_bits(), scratch);
        }
    });
    budget.spend(scratches.iter().map(|scratch| scratch.totals.bytes).sum());
}

fn postpone(remote: &[Remote], interests: &Interests) -> Vec<Postponed> {
    let mut postponed = Vec::with_capacity(remote.len());
    for batch in remote.chunks(cache::BATCH) {
        interests.prefetch(batch.iter().map(|remote| remote.relations));
        postponed.extend(batch.iter().map(
            |&Remote { client, connection, relations, budget, .. }| {
                let interest = interests.with(client, relations, SavedInterest::of);
                Postponed { client, connection, budget, interest }
            },
        ));
    }
    postponed
}

fn run_postponed(
    (In(round), In(postponed), InMut(work)): (In<Round>, In<Vec<Postponed>>, InMut<RoundWork>),
    views: Query<&ClientView>,
    masters: Res<MasterTable>,
) {
    // The game may have despawned a client meanwhile.
    let remaining = postponed.iter().filter_map(|due| Some((views.get(due.client).ok()?, due)));
    let remaining = Vec::from_iter(remaining);
    let in_parallel = work.last.watched > WORTH_SHARING;
    workers::for_each(&remaining, &mut work.scratches, in_parallel, |start, batch, scratch| {
        scratch.has_server_budget = false;
        ClientView::for_each(batch.iter().map(|(view, _)| *view), |nth, viewer| {
            if let Some((ahead, _)) = remaining.get(start + batch.len() + nth) {
                cache::prefetch(*ahead);
            }
            let Postponed { connection, budget, interest, .. } = batch[nth].1;
            interest.with(|interest| {
                viewer.run_round(&masters, &round, interest, *budget, connection.to_bits(), scratch)
            });
        });
    });
}

fn note_view_changes(InMut(work): InMut<RoundWork>, mut holders: ResMut<HolderIndex>) {
    let remote = work.scratches.iter_mut().map(|scratch| &mut scratch.view_changes);
    // Each is taken whole, since a crowd that joins makes far more than later rounds do.
    for changes in remote.chain([&mut work.local_changes]).map(std::mem::take) {
        holders.apply(&changes);
    }
}

fn collect_packets(InMut(work): InMut<RoundWork>, mut connections: Query<&mut Connection>) {
    for scratch in &mut work.scratches {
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
        work.totals += std::mem::take(&mut scratch.totals);
    }
}
