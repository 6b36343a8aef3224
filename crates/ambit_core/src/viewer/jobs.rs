//! Turns a viewer's due updates into jobs for a scheduler.

use super::{
    Viewer, interest::Interest, packer::is_large, pair::Pair, round::Round, scratch::RoundScratch,
};
use crate::{
    budget::DATAGRAM_OVERHEAD,
    masters::Masters,
    schedule::{Job, Standing},
    wire::{MAX_MESSAGE_BYTES, fragment::FRAGMENT_BYTES},
    zones::MAX_ZONES,
};

/// In place of an alias: the job is the next fragment of a large packet.
pub(super) const FRAGMENT: u32 = u32::MAX;

/// A viewer with this many updates in a round gets a datagram in nearly every round, so sending
/// others early would save none.
const BUSY: usize = 5;

impl Viewer {
    /// Works out what the viewer sees and what is due. Adds to `scratch` the jobs that should go
    /// first, within `budget` bytes a second.
    pub fn collect_jobs(
        &mut self,
        masters: &Masters,
        round: &Round,
        interest: &Interest,
        budget: Option<u64>,
        scratch: &mut RoundScratch,
    ) {
        self.clarity.advance(round.now);
        self.replicas.commits.begin_round(masters.rounds().saturating_sub(1));
        scratch.totals.lost_packets +=
            self.replicas.resend_lost(round.real_time, |row| self.watch_list.wake(row));
        self.watch_list.update(
            masters,
            round,
            interest,
            &mut self.replicas,
            &mut scratch.watch_scratch,
            &mut scratch.view_changes,
        );
        scratch.totals.watched += self.watch_list.len();
        self.room = self.bucket.room(budget, round.now, round.interval);
        self.offer(masters, round, scratch);
    }

    /// Adds to `scratch` the jobs that may fit this round, in the order in which to send them.
    fn offer(&mut self, masters: &Masters, round: &Round, scratch: &mut RoundScratch) {
        let RoundScratch { jobs: offered, watch_scratch, has_server_budget, ready_records, .. } =
            scratch;
        let sent_packets = &mut self.replicas.sent_packets;
        if self.replicas.due.is_empty()
            && !self.replicas.removals.any_unsent
            && sent_packets.transfers.waiting() == 0
        {
            return;
        }
        let link_room = sent_packets.congestion.lock().state_room(round.real_time, round.interval);
        self.room = self.room.min(link_room);
        let (can_start, waiting) =
            (sent_packets.transfers.can_start(self.room), sent_packets.transfers.waiting());

        let first = offered.len();
        let mut total = DATAGRAM_OVERHEAD;
        for nth in 0..self.replicas.due.len() {
            let alias = self.replicas.due[nth];
            if self.replicas.get(alias).in_transfer {
                continue;
            }
            let bytes = self.replicas.record_bytes(alias, masters, ready_records);
            if can_start || !is_large(bytes) {
                total += bytes;
                // Starting a large one sends only its first fragment.
                let bytes = bytes.min(FRAGMENT_BYTES) as u32;
                offered.push(Job { alias, bytes, ..Job::default() });
            }
        }
        // A datagram costs more than two updates. So if one is going anyway, updates that will soon be
        // due piggyback on it.
        let spare = (self.room / 2).min(MAX_MESSAGE_BYTES);
        if total < spare && self.replicas.due.len() < BUSY && !*has_server_budget {
            self.watch_list.offer_piggybacks(masters, watch_scratch, |alias| {
                let bytes = self.replicas.record_bytes(alias, masters, ready_records);
                let pair = self.replicas.get_mut(alias);
                let can_piggyback = total + bytes < spare
                    && pair.missed_one_change(masters.changes(pair.row))
                    && !pair.in_transfer
                    && pair.hierarchy().is_none();
                if can_piggyback {
                    pair.due = true;
                    total += bytes;
                    self.replicas.due.push(alias);
                    offered.push(Job { alias, bytes: bytes as u32, ..Job::default() });
                }
                can_piggyback
            });
        }
        if total > self.room {
            let mut jobs = offered.split_off(first);
            self.fill_priorities(&mut jobs, masters, round);
            let for_records = self.room.saturating_sub(DATAGRAM_OVERHEAD);
            let ordered = round.scheduler.order(&jobs, for_records, &mut self.reserve);
            // Twice the room is offered, since packing passes over what must wait for a transfer.
            // A server's budget must not be granted to what cannot go, though.
            let mut left = self.room.saturating_mul(if *has_server_budget { 1 } else { 2 });
            offered.extend(ordered.take_while(|job| {
                let fits = left > 0;
                left = left.saturating_sub(if job.bytes as usize == FRAGMENT_BYTES {
                    0
                } else {
                    job.bytes as usize
                });
                fits
            }));
        }
        let fragment = Job { alias: FRAGMENT, bytes: FRAGMENT_BYTES as u32, ..Job::default() };
        offered
            .extend(std::iter::repeat_n(fragment, waiting.min(self.room.div_ceil(FRAGMENT_BYTES))));
    }

    /// Prepares the jobs that [`collect_jobs`](Self::collect_jobs) offered to compete for a
    /// server's budget, as those of viewer `number`.
    pub fn prioritize_jobs(&self, jobs: &mut [Job], number: u32, masters: &Masters, round: &Round) {
        for (rank, job) in (0..).zip(&mut *jobs) {
            job.viewer = number;
            job.rank = rank;
        }
        self.fill_priorities(jobs, masters, round);
    }

    /// Gives the jobs all that a scheduler goes by, and sorts them by their precedence.
    fn fill_priorities(&self, jobs: &mut [Job], masters: &Masters, round: &Round) {
        let mut stalled = self.replicas.sent_packets.transfers.rounds_stalled;
        let mut at_stake = [0; MAX_ZONES];
        for job in jobs.iter_mut() {
            if job.alias == FRAGMENT {
                // A transfer has what is left over, and the share of those that have waited.
                job.waited = std::mem::take(&mut stalled);
                job.allowed = 1;
                job.entering = Some(0.0);
                let standing = Standing {
                    zone: MAX_ZONES,
                    clarity: 1.0,
                    clarity_without: 1.0,
                    fuzziness: 1.0,
                };
                job.profit = round.scheduler.profit(standing, job.bytes);
            } else {
                let pair = self.replicas.get(job.alias);
                job.waited = pair.rounds_deferred.into();
                job.allowed = pair.limits.rounds_allowed(round.interval);
                job.entering = pair.acked.is_none().then(|| self.distance(pair, masters));
                job.is_expired = job.waited >= job.allowed
                    && job.entering.is_none()
                    && round.scheduler.lets_expire(pair.zone())
                    && masters.rounds_unchanged(pair.row) >= job.allowed.into();
                at_stake[pair.zone()] += u32::from(job.rounds_left() == 1);
            }
        }
        jobs.sort_by_cached_key(Job::precedence);
        let mut ahead = [0; MAX_ZONES];
        for job in jobs.iter_mut().filter(|job| job.alias != FRAGMENT) {
            let pair = self.replicas.get(job.alias);
            let zone = pair.zone();
            // One that can wait comes after all those of its zone that cannot.
            let is_at_stake = job.rounds_left() == 1;
            let before_it = if is_at_stake { ahead[zone] } else { at_stake[zone] };
            let standing =
                self.clarity.standing(zone, at_stake[zone], before_it.min(at_stake[zone]));
            let standing = Standing { fuzziness: pair.limits.fuzziness(), ..standing };
            job.profit = round.scheduler.profit(standing, job.bytes);
            ahead[zone] += u32::from(is_at_stake);
        }
    }

    fn distance(&self, pair: &Pair, masters: &Masters) -> f32 {
        let Some(position) = masters.position(pair.root()).filter(|_| !pair.filter.controls) else {
            return 0.0;
        };
        let viewpoints = self.watch_list.viewpoints.iter();
        viewpoints.map(|viewpoint| viewpoint.distance_to(position)).reduce(f32::min).unwrap_or(0.0)
    }
}
