//! Packs a round's removals and its chosen updates into packets.

use super::{
    Viewer, interest::Interest, jobs::FRAGMENT, packer::Packer, replicas::Replicas, round::Round,
    scratch::RoundScratch,
};
use crate::{
    masters::{Masters, Row},
    schedule::Job,
    wire::fragment::FRAGMENT_BYTES,
};

/// The members of each hierarchy that has any still entering, parents first. Whenever one of them
/// is sent, all are, so that a client never has part of a hierarchy that is coming into view.
fn entering_hierarchies(replicas: &mut Replicas, masters: &Masters) -> Vec<(Row, Vec<u32>)> {
    if replicas.due.iter().all(|alias| replicas.get(*alias).hierarchy().is_none()) {
        return Vec::new();
    }
    let pairs =
        (0..).zip(&replicas.pairs).filter_map(|(alias, pair)| Some((alias, pair.as_ref()?)));
    let wanted = pairs.filter(|(_, pair)| pair.due || pair.acked.is_none());
    let mut members = Vec::from_iter(
        wanted.filter_map(|(alias, pair)| Some((pair.hierarchy()?, pair.id, alias))),
    );
    members.sort_unstable();
    let mut hierarchies = Vec::new();
    for hierarchy in members.chunk_by(|a, b| a.0.0 == b.0.0) {
        let members: Vec<u32> = hierarchy.iter().map(|member| member.2).collect();
        if members.iter().any(|&alias| replicas.get(alias).acked.is_none()) {
            // Nor may one of them wait for a commit alone.
            let pairs = members.iter().map(|&alias| replicas.get(alias));
            let commit =
                pairs.map(|pair| replicas.commits.needed_by(pair, pair.master(masters))).max();
            for &alias in &members {
                replicas.get_mut(alias).after_commit = commit.unwrap_or(0);
            }
            hierarchies.push((hierarchy[0].0.0, members));
        }
    }
    hierarchies
}

impl Viewer {
    /// Packs the removals, and as many of `jobs` as there is room for, under `label`. They are those
    /// that [`collect_jobs`](Self::collect_jobs) offered, or some of them.
    pub fn pack(
        &mut self,
        masters: &Masters,
        round: &Round,
        jobs: &[Job],
        label: u64,
        scratch: &mut RoundScratch,
    ) {
        if self.replicas.removals.any_unsent || !jobs.is_empty() {
            self.write(masters, round, jobs, label, scratch);
        }
        self.replicas.removals.awaited.clear();
        let transfers = &mut self.replicas.sent_packets.transfers;
        transfers.rounds_stalled =
            transfers.rounds_stalled.saturating_add((transfers.waiting() > 0).into());

        let totals = &mut scratch.totals;
        let mut due = std::mem::take(&mut self.replicas.due);
        let mut next_watched = 0;
        for alias in due.drain(..) {
            let pair = self.replicas.get_mut(alias);
            let (events, is_deferred) =
                (u32::from(pair.rounds_deferred) + 1, std::mem::take(&mut pair.due));
            // One round is always allowed.
            let allowed = if events > 1 || is_deferred {
                pair.limits.rounds_allowed(round.interval)
            } else {
                1
            };
            let (delivered, missed) = if is_deferred {
                (0, u32::from(events >= allowed))
            } else {
                (events.min(allowed), 0)
            };
            pair.rounds_deferred =
                if is_deferred { pair.rounds_deferred.saturating_add(1) } else { 0 };
            if is_deferred {
                self.watch_list.wake_in_order(pair.row, &mut next_watched);
            }
            self.clarity.count(pair.zone(), pair.limits.fuzziness(), delivered, missed);
            totals.deferred += u64::from(is_deferred);
            totals.delivered += u64::from(delivered);
            totals.missed += u64::from(missed);
        }
        self.replicas.due = due;
        totals.viewers += 1;
        totals.consistent += u64::from(self.clarity.is_consistent());
    }

    /// A whole round, for a viewer whose jobs need not compete with other viewers'.
    pub fn run_round(
        &mut self,
        masters: &Masters,
        round: &Round,
        interest: &Interest,
        budget: Option<u64>,
        label: u64,
        scratch: &mut RoundScratch,
    ) {
        self.collect_jobs(masters, round, interest, budget, scratch);
        let mut jobs = std::mem::take(&mut scratch.jobs);
        self.pack(masters, round, &jobs, label, scratch);
        jobs.clear();
        scratch.jobs = jobs;
    }

    /// Between rounds: packs all that a new viewer sees, if it has had nothing yet. Every change must have been published.
    pub fn pack_first_view(
        &mut self,
        masters: &Masters,
        round: &Round,
        interest: &Interest,
        budget: Option<u64>,
        label: u64,
        scratch: &mut RoundScratch,
    ) {
        // With anything else in hand, it would need a round's dirty flags.
        if !self.replicas.pairs.is_empty() {
            return;
        }
        self.run_round(masters, round, interest, budget, label, scratch);
        self.watch_list.invalidate();
    }

    fn write(
        &mut self,
        masters: &Masters,
        round: &Round,
        jobs: &[Job],
        label: u64,
        scratch: &mut RoundScratch,
    ) {
        let hierarchies = entering_hierarchies(&mut self.replicas, masters);
        // One that is waiting may be sent with the others, and the next round must then note when it falls behind anew.
        for &alias in hierarchies.iter().flat_map(|(_, members)| members) {
            self.watch_list.wake(self.replicas.get(alias).row);
        }
        let Replicas {
            pairs,
            removals,
            sent_packets,
            deltas,
            commits,
            held_motions,
            is_inspected,
            ..
        } = &mut self.replicas;
        let mut packer = Packer {
            sent_packets,
            deltas,
            packets: &mut scratch.packets,
            group: &mut scratch.group,
            ready_records: &mut scratch.ready_records,
            expected: jobs.len(),
            label,
            version: masters.version(),
            now: round.real_time,
            room: self.room,
            spent: 0,
            on_fragments: 0,
            commits: &*commits,
            held_motions,
            has_server_budget: scratch.has_server_budget,
            is_inspected: *is_inspected,
            open: None,
        };

        let needs_barrier = removals.pack(&mut packer, commits.sent + 1);

        // In its turn a transfer has first call on half the room. It also has what updates leave.
        let mut fragments = jobs.iter().filter(|job| job.alias == FRAGMENT).count();
        if packer.sent_packets.transfers.goes_first() {
            fragments -= packer.add_fragments(fragments, self.room / 2);
        }
        for job in jobs.iter().filter(|job| job.alias != FRAGMENT) {
            let Some(pair) = pairs[job.alias as usize].as_mut().filter(|pair| pair.due) else {
                continue;
            };
            if packer.left() == 0 {
                break;
            }
            packer.expected -= 1;
            let root = pair.hierarchy().map(|(root, _)| root);
            if (root.is_none() || hierarchies.is_empty())
                && packer.add_ready(pair, job.alias, masters)
            {
                continue;
            }
            let hierarchy =
                hierarchies.binary_search_by_key(&root, |hierarchy| Some(hierarchy.0)).ok();
            let members =
                hierarchy.map_or(std::slice::from_ref(&job.alias), |at| &hierarchies[at].1);
            let may_be_large = hierarchy.is_some() || job.bytes as usize == FRAGMENT_BYTES;
            let waiting = packer.sent_packets.transfers.waiting();
            packer.add_pairs(pairs, members, masters, may_be_large);
            let started = packer.sent_packets.transfers.waiting() - waiting;
            fragments += if scratch.has_server_budget { started.min(1) } else { started };
        }
        packer.add_fragments(fragments, 0);
        if packer.on_fragments > 0 || fragments > 0 {
            let on_updates = packer.spent - packer.on_fragments;
            packer.sent_packets.transfers.count_turn(on_updates, packer.on_fragments);
        }
        if packer.spent > 0 {
            packer.sent_packets.finish_round();
        }
        self.bucket.spend(packer.spent);
        scratch.totals.bytes += packer.spent;
        if needs_barrier {
            commits.sent += 1;
            scratch.barriers.push(label);
        }
    }
}
