//! Chooses among due updates when they do not all fit (Edara, Balan and Datta, sections 4 and 5).

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use bevy_reflect::{Reflect, std_traits::ReflectDefault};

/// One part in this many of a short budget goes to the updates that have waited longest, and as
/// much again to the entities that have waited longest to enter.
const RESERVED_PART: usize = 16;

/// Decides which due updates go first when a budget or a link cannot carry them all.
///
/// What it leaves out stays due. Under each, an eighth of the bytes goes to whatever has waited
/// longest, so that nothing starves.
#[derive(Clone, Copy, Debug, Default, Reflect)]
#[reflect(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Scheduler {
    /// The update whose [latency](crate::zones::Zone::latency) runs out first, or ran out longest
    /// ago. Overload then makes every zone late alike.
    EarliestDeadline,
    /// As many updates within their latencies as can be, whatever they are.
    MaxJobCount,
    /// The most valuable set of updates that can go within their latencies. A zone with no
    /// [fuzziness](crate::zones::Zone::fuzziness) to spare is worth most, then an inner zone, then
    /// the client that has missed more. Under a server's budget, clients that have only a few updates each are
    /// served whole, in turns.
    #[default]
    MaxProfit,
    /// Like [`MaxProfit`](Self::MaxProfit), with the game's own value for an update.
    ///
    /// Reflection does not see the function. A value that is rebuilt from reflection, such as from a
    /// scene, values updates as `MaxProfit` does.
    MaxProfitBy(#[reflect(ignore, default = "default_profit_function")] fn(Standing) -> f32),
}

fn default_profit_function() -> fn(Standing) -> f32 {
    default_profit
}

/// What [`Scheduler::MaxProfit`] takes an update to be worth.
fn default_profit(standing: Standing) -> f32 {
    // The margin allows for older deliveries fading out of the count.
    let is_needy = standing.clarity_without <= 1.0 - 0.9 * standing.fuzziness;
    rank(is_needy, standing.zone) + (1.0 - standing.clarity_without) / 2.0
}

/// The whole part of that.
fn rank(is_needy: bool, zone: usize) -> f32 {
    f32::from(u8::from(is_needy) * 64 + 63 - zone.min(63) as u8)
}

/// How one zone of one client has been served.
#[derive(Clone, Copy, Debug, PartialEq, Reflect, serde::Serialize, serde::Deserialize)]
#[reflect(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Standing {
    /// The zone's index, from the innermost. What has no position, or is the client's own, is in 0.
    pub zone: usize,
    /// The share of its due updates that went within its latency, in about the last second.
    pub clarity: f32,
    /// What that falls to if the update being valued is left out, with those behind it in its zone.
    pub clarity_without: f32,
    /// The share that it can do without.
    pub fuzziness: f32,
}

impl Standing {
    /// Whether the zone has had the clarity that it asks for.
    pub fn is_consistent(&self) -> bool {
        self.clarity >= 1.0 - self.fuzziness - f32::EPSILON
    }
}

/// How many messages each zone can be sent at once and have them all within its latency, when one
/// takes `message_time` of the budget. `latencies` go from the innermost zone outwards.
///
/// For one change on a server's budget, that is how many clients each zone can serve. On a client's
/// budget, it is how many entities may change together.
///
/// ```
/// # use {ambit_core::schedule::zone_capacity, std::time::Duration};
/// // A message of 80 bytes takes 1 ms of 80,000 bytes a second.
/// let latencies = [100, 200, 500].map(Duration::from_millis);
/// assert_eq!(zone_capacity(latencies, Duration::from_millis(1)), [100, 100, 300]);
/// ```
pub fn zone_capacity(
    latencies: impl IntoIterator<Item = Duration>,
    message_time: Duration,
) -> Vec<u64> {
    let mut taken = 0;
    let zone = |latency: Duration| {
        let in_all = latency.as_nanos().checked_div(message_time.as_nanos());
        let Some(in_all) = in_all.and_then(|count| u64::try_from(count).ok()) else {
            return u64::MAX;
        };
        let room = in_all.saturating_sub(taken);
        taken += room;
        room
    };
    latencies.into_iter().map(zone).collect()
}

/// One due update.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Job {
    /// Whose it is, among the viewers that share a server's budget.
    pub(crate) viewer: u32,
    /// Its place in that viewer's own order.
    pub(crate) rank: u32,
    /// Which of that viewer's updates it is.
    pub(crate) alias: u32,
    pub(crate) bytes: u32,
    /// For how many rounds it has been left out, and in how many it should go. That is at least one.
    pub(crate) waited: u32,
    pub(crate) allowed: u32,
    pub(crate) profit: f32,
    /// `Some` for an entity that is coming into view, with its distance.
    pub(crate) entering: Option<f32>,
    /// Whether every change that it carries is late already, so that sending it puts nothing in time.
    pub(crate) is_expired: bool,
}

impl Job {
    /// The number of its viewer, among those that share a server's budget.
    pub fn viewer(&self) -> usize {
        self.viewer as usize
    }

    /// An overdue job also carries every later change, and the oldest of those that can still be
    /// in time has this round left.
    pub(crate) fn rounds_left(&self) -> u32 {
        self.allowed.saturating_sub(self.waited).max(1)
    }

    /// Settles ties, lowest first: updates before entries, the longest waiting update, the nearest entry.
    pub(crate) fn precedence(&self) -> u32 {
        const ENTERS: u32 = 1 << 31;
        // The bits of a distance have its order, since it is not negative.
        let of_entry = |distance: f32| ENTERS | distance.to_bits();
        self.entering.map_or((ENTERS - 1).saturating_sub(self.waited), of_entry)
    }

    /// Lowest for the most profitable.
    fn profit_key(&self) -> u32 {
        let bits = self.profit.to_bits();
        if self.profit.is_sign_negative() { bits } else { (u32::MAX >> 1) - bits }
    }

    /// Lowest for the earliest deadline, whether or not that has passed.
    fn deadline_key(&self) -> u32 {
        (u32::MAX >> 1).saturating_add(self.allowed).saturating_sub(self.waited)
    }
}

/// A key and an index in one integer, which is several times faster to sort than a job.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Keyed(u64);

impl Keyed {
    fn new(key: u32, index: usize) -> Self {
        Self(u64::from(key) << 32 | index as u64)
    }

    fn key(self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn index(self) -> usize {
        self.0 as u32 as usize
    }
}

fn sorted(mut keyed: Vec<Keyed>) -> Vec<Keyed> {
    keyed.sort_unstable();
    keyed
}

/// The bytes saved up for the longest waiting updates, and for the longest waiting entries.
#[derive(Default)]
pub struct Reserve([i64; 2]);

impl Reserve {
    /// Those of `jobs` that it pays for, the longest waiting first.
    fn draw(&mut self, jobs: &[Job], room: usize) -> Vec<Keyed> {
        let share = room.div_ceil(RESERVED_PART) as i64;
        let mut drawn = Vec::new();
        for (saved, is_for_entries) in self.0.iter_mut().zip([false, true]) {
            *saved = (*saved + share).min(share);
            let overdue = jobs.iter().enumerate().filter(|(_, job)| {
                job.entering.is_some() == is_for_entries && job.waited >= job.allowed
            });
            let mut overdue = BinaryHeap::from_iter(
                overdue.map(|(index, job)| Reverse(Keyed::new(!job.waited, index))),
            );
            while *saved > 0
                && let Some(Reverse(oldest)) = overdue.pop()
            {
                *saved -= i64::from(jobs[oldest.index()].bytes).min(room as i64 * 8);
                drawn.push(oldest);
            }
        }
        sorted(drawn)
    }
}

impl Scheduler {
    pub(crate) fn profit(self, standing: Standing, bytes: u32) -> f32 {
        match self {
            Self::EarliestDeadline => 0.0,
            // Leaving out the longest leaves room for the most (Moore and Hodgson).
            Self::MaxJobCount => -(bytes as f32),
            Self::MaxProfit => default_profit(standing),
            Self::MaxProfitBy(profit) => profit(standing),
        }
    }

    /// Whether an update that can no longer be in time gets only what is left over, and the reserve.
    pub(crate) fn lets_expire(self, zone: usize) -> bool {
        match self {
            Self::EarliestDeadline => false,
            Self::MaxJobCount => true,
            Self::MaxProfit | Self::MaxProfitBy(_) => zone > 0,
        }
    }

    /// What a job is worth instead if its client has so few that one miss would make it inconsistent. Spreading the
    /// misses would fail all such clients, so they are served whole, by their `priority` from 0 to 1.
    pub(crate) fn profit_for_quiet_client(self, profit: f32, priority: f32) -> f32 {
        match self {
            Self::MaxProfit if profit < rank(true, 0) => rank(true, 1) + priority / 2.0,
            _ => profit,
        }
    }

    /// Gives `jobs` in the order in which to send them, when each round can send `room` bytes. Of two
    /// that are equally good the earlier goes first, so they should be sorted by [`Job::precedence`].
    pub(crate) fn order<'a>(
        self,
        jobs: &'a [Job],
        room: usize,
        reserve: &mut Reserve,
    ) -> impl Iterator<Item = Job> + use<'a> {
        let mut first = reserve.draw(jobs, room);
        let mut is_drawn = vec![false; jobs.len()];
        first.iter().for_each(|drawn| is_drawn[drawn.index()] = true);
        let rest = jobs.iter().enumerate().filter(|(index, _)| !is_drawn[*index]);
        let mut expired = Vec::new();
        if let Self::EarliestDeadline = self {
            let by_deadline = rest.map(|(index, job)| Keyed::new(job.deadline_key(), index));
            first.extend(sorted(by_deadline.collect()));
        } else {
            let mut timely = Vec::with_capacity(jobs.len());
            for (index, job) in rest {
                // Otherwise the late would crowd out the punctual, and make those late too.
                let list = if job.is_expired { &mut expired } else { &mut timely };
                list.push(Keyed::new(job.profit_key(), index));
            }
            select(jobs, &sorted(timely), room, &mut first);
        }
        // A short budget seldom gets as far as these.
        let last = std::iter::once_with(|| sorted(expired)).flatten();
        first.into_iter().chain(last).map(|keyed| jobs[keyed.index()])
    }
}

/// Adds to `order`, by deadline, the most profitable of `by_profit` that can all be in time, and then the others.
///
/// For jobs of one length the sets that can be in time form a matroid, so dropping the least profitable
/// whenever a deadline would be passed gives the optimum of the paper's dynamic programs. For mixed lengths
/// it still maximises the count, and approximates the profit.
fn select(jobs: &[Job], by_profit: &[Keyed], room: usize, order: &mut Vec<Keyed>) {
    // A job's rank is its index in `by_profit`.
    let job_of = |rank: usize| &jobs[by_profit[rank].index()];
    let ranks = 0..by_profit.len();
    let by_deadline =
        sorted(ranks.clone().map(|rank| Keyed::new(job_of(rank).rounds_left(), rank)).collect());
    let (mut chosen, mut is_left_out, mut load) = (Vec::new(), vec![false; ranks.len()], 0);
    for due_together in by_deadline.chunk_by(|a, b| a.key() == b.key()) {
        chosen.extend(due_together.iter().map(|keyed| keyed.index()));
        load += due_together.iter().map(|it| u64::from(job_of(it.index()).bytes)).sum::<u64>();
        let capacity = u64::from(due_together[0].key()).saturating_mul(room as u64);
        if load > capacity {
            // It is made of runs that are in order, which this sort merges.
            chosen.sort();
        }
        while load > capacity
            && let Some(least) = chosen.pop()
        {
            load -= u64::from(job_of(least).bytes);
            is_left_out[least] = true;
        }
    }
    let in_time = by_deadline.iter().map(|keyed| keyed.index()).filter(|rank| !is_left_out[*rank]);
    order
        .extend(in_time.chain(ranks.filter(|rank| is_left_out[*rank])).map(|rank| by_profit[rank]));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BYTES: u32 = 30;

    fn jobs(scheduler: Scheduler, wanted: &[(u32, u8)]) -> Vec<Job> {
        let job = |(alias, &(allowed, tenths)): (u32, &(u32, u8))| {
            let clarity = f32::from(tenths) / 10.0;
            let standing = Standing {
                zone: usize::from(tenths % 3),
                clarity,
                clarity_without: clarity,
                fuzziness: 0.3,
            };
            let profit = scheduler.profit(standing, BYTES);
            Job { alias, bytes: BYTES, allowed, profit, ..Job::default() }
        };
        (0..).zip(wanted).map(job).collect()
    }

    /// The jobs that meet their deadlines when sent in the scheduler's order, `slots` a round.
    fn in_time(scheduler: Scheduler, jobs: Vec<Job>, slots: u32) -> Vec<Job> {
        (1..)
            .zip(scheduler.order(&jobs, (slots * BYTES) as usize, &mut Reserve::default()))
            .filter(|(end, job)| *end <= job.allowed * slots)
            .map(|(_, job)| job)
            .collect()
    }

    /// Section 4.1: `least[s]` is the soonest that `s` of the jobs so far can all be done in time.
    fn most_jobs(mut jobs: Vec<Job>, slots: u32) -> usize {
        jobs.sort_by_key(|job| job.allowed);
        let mut least = vec![None; jobs.len() + 1];
        least[0] = Some(0);
        for job in &jobs {
            for s in (1..least.len()).rev() {
                let with =
                    least[s - 1].map(|time| time + 1).filter(|end| *end <= job.allowed * slots);
                least[s] = least[s].into_iter().chain(with).min();
            }
        }
        least.iter().rposition(Option::is_some).unwrap()
    }

    /// Section 4.2: `best[v]` is the most profit from the jobs so far, done by time `v`.
    fn most_profit(mut jobs: Vec<Job>, slots: u32) -> f32 {
        jobs.sort_by_key(|job| job.allowed);
        let mut best = vec![0.0_f32; jobs.last().map_or(0, |job| job.allowed * slots) as usize + 1];
        for job in &jobs {
            let deadline = (job.allowed * slots) as usize;
            for v in (1..best.len()).rev() {
                best[v] = best[v].max(best[v.min(deadline) - 1] + job.profit);
            }
        }
        best[best.len() - 1]
    }

    proptest! {
        #![proptest_config(crate::wire::seeded())]

        #[test]
        fn the_greedy_schedules_reach_the_optima_of_the_dynamic_programs(
            wanted in prop::collection::vec((1..6_u32, 0..=10_u8), 0..60),
            slots in 1..8_u32,
        ) {
            let counted = jobs(Scheduler::MaxJobCount, &wanted);
            let most = most_jobs(counted.clone(), slots);
            prop_assert_eq!(in_time(Scheduler::MaxJobCount, counted.clone(), slots).len(), most);
            prop_assert!(in_time(Scheduler::EarliestDeadline, counted, slots).len() <= most);

            for scheduler in [Scheduler::MaxProfit, Scheduler::MaxProfitBy(|zone| zone.clarity)] {
                let jobs = jobs(scheduler, &wanted);
                let sent = in_time(scheduler, jobs.clone(), slots);
                let profit: f32 = sent.iter().map(|job| job.profit).sum();
                prop_assert!((profit - most_profit(jobs, slots)).abs() < 0.01);
            }
        }

        #[test]
        fn the_count_is_the_largest_also_for_jobs_of_mixed_lengths(
            wanted in prop::collection::vec((1..5_u32, 1..90_u32), 0..11),
            room in 1..150_u32,
        ) {
            let job = |&(allowed, bytes): &(u32, u32)| Job { bytes, allowed, profit: -(bytes as f32), ..Job::default() };
            let mut jobs = Vec::from_iter(wanted.iter().map(job));
            let count_in_time = |jobs: &mut dyn Iterator<Item = Job>| {
                let ends = jobs.scan(0, |sum, job| { *sum += job.bytes; Some((*sum, job)) });
                ends.filter(|(end, job)| *end <= job.allowed * room).count()
            };
            let found = count_in_time(&mut Scheduler::MaxJobCount.order(&jobs, room as usize, &mut Reserve::default()));
            jobs.sort_by_key(|job| job.allowed);
            let of_subset = |subset: u32| {
                count_in_time(&mut (0..).zip(&jobs).filter(|(nth, _)| subset >> nth & 1 == 1).map(|(_, job)| *job))
            };
            prop_assert_eq!(Some(found), (0..1 << jobs.len()).map(of_subset).max());
        }

        #[test]
        fn the_keys_sort_as_the_profits_and_deadlines_do(
            profits in [prop::num::f32::ANY, prop::num::f32::ANY],
            rounds in [[0..70_000_u32, 0..70_000], [0..70_000, 0..70_000]],
        ) {
            let [a, b] = [0, 1].map(|nth| Job { profit: profits[nth], allowed: rounds[nth][0], waited: rounds[nth][1], ..Job::default() });
            prop_assert_eq!(a.profit_key().cmp(&b.profit_key()), b.profit.total_cmp(&a.profit));
            let slack = |job: Job| i64::from(job.allowed) - i64::from(job.waited);
            prop_assert_eq!(a.deadline_key().cmp(&b.deadline_key()), slack(a).cmp(&slack(b)));
        }

        #[test]
        fn a_full_capacity_is_served_in_time_and_one_more_job_is_not(
            steps in prop::collection::vec(0..4_u32, 1..5),
            slots in 1..8_u32,
        ) {
            let rounds = Vec::from_iter(steps.iter().scan(1, |sum, step| { *sum += step; Some(*sum) }));
            let second = Duration::from_secs(1);
            let room = zone_capacity(rounds.iter().map(|rounds| second * *rounds * slots), second);
            let mut wanted = Vec::new();
            for (rounds, room) in rounds.iter().zip(room) {
                wanted.extend(vec![(*rounds, 0); room as usize]);
            }
            let served = |wanted: &[_]| in_time(Scheduler::MaxJobCount, jobs(Scheduler::MaxJobCount, wanted), slots).len();
            prop_assert_eq!(served(&wanted), wanted.len());
            wanted.push((rounds[0], 0));
            prop_assert_eq!(served(&wanted), wanted.len() - 1);
        }
    }
}
