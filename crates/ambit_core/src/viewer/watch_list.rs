//! The masters that are in or near a viewer's view, checked at Morgan's three rates.
//!
//! Every few seconds, a range query finds all that could come into view before the next one. Each of
//! those is checked again only when it could first have crossed a zone's edge, or at once if its
//! visibility is dirty. A master in view is judged against its bounds in any round in which it has
//! changed, or a bound runs out.

use std::{ops::Range, sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{
    deadline::Deadline,
    holders::ViewChange,
    index_list::IndexList,
    interest::{FormerInterest, Interest, KnownViewpoint, OwnedMaster, RelevanceQuery},
    pair::{Verdict, WaitsOn},
    replicas::Replicas,
    round::{Round, RoundTimes},
    watched::{DIVERGENCE, NO_ALIAS, NO_ZONES, PIGGYBACK_STEP_MS, Watched},
};
use crate::{
    ViewerId, cache,
    masters::{
        DISCONTINUITY, DirtyFlags, Influence, Masters, Row, Scope, Subset, VALUE_DIRTY,
        VISIBILITY_DIRTY,
    },
    speed_bound::SpeedBound,
};

/// The time between a viewer's range queries is in this range, so that they do not all come at once.
const QUERY_INTERVAL_MS: Range<u64> = 1_500..2_500;
/// How many replicas are fetched before their turn. A processor drops some of a longer burst.
const JUDGED_AHEAD: usize = 12;

/// For one round of one viewer.
#[derive(Default)]
pub(super) struct WatchScratch {
    found: Vec<Row>,
    to_check: IndexList,
    to_judge: IndexList,
    to_measure: IndexList,
    /// Current only in a round that follows a despawn.
    former: FormerInterest,
}

#[derive(Default)]
struct LastRound {
    number: u64,
    time: Duration,
    /// See [`Round::cache_key`].
    cache_key: [u32; 5],
}

#[derive(Default)]
pub(super) struct WatchList {
    /// Sorted by row.
    list: Vec<Watched>,
    pub viewpoints: SmallVec<[KnownViewpoint; 1]>,
    pub owned: SmallVec<[OwnedMaster; 2]>,
    next_query: Duration,
    last_round: LastRound,
    /// Where in the list the viewer's first own master was last found, and its alias there. Most of its actions write to that.
    own: Option<(u32, u32)>,
}

impl WatchList {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    #[inline]
    fn find(&self, row: Row) -> Result<usize, usize> {
        let is_there = |at: &usize| self.list.get(*at).is_some_and(|watched| watched.row == row);
        if self.owned.first().is_some_and(|owned| owned.row == row)
            && let Some(at) = self.own.map(|(at, _)| at as usize).filter(is_there)
        {
            return Ok(at);
        }
        self.list.binary_search_by_key(&row, |watched| watched.row)
    }

    /// The alias of the replica in this row, which may be of a master since removed.
    pub fn alias(&self, row: Row) -> Option<u32> {
        Some(self.list[self.find(row).ok()?].alias).filter(|alias| *alias != NO_ALIAS)
    }

    /// Starts fetching the entry of the viewer's first own master, and returns the alias that it last had.
    pub fn own_alias(&self) -> Option<u32> {
        let (at, alias) = self.own?;
        cache::prefetch(self.list.get(at as usize)?);
        Some(alias)
    }

    /// Has the next round judge a replica.
    pub fn wake(&mut self, row: Row) {
        if let Ok(at) = self.find(row) {
            self.list[at].judge_at = Deadline::at(self.last_round.time);
        }
    }

    /// The same, for many rows that are mostly in order. `next` is where to look first, and starts at 0.
    #[inline]
    pub fn wake_in_order(&mut self, row: Row, next: &mut usize) {
        const NEAR: usize = 8;
        let near = self.list[*next..].iter().take(NEAR).position(|watched| watched.row == row);
        if let Some(at) = near.map(|steps| *next + steps).or_else(|| self.find(row).ok()) {
            self.list[at].judge_at = Deadline::at(self.last_round.time);
            *next = at + 1;
        }
    }

    /// Notes a replica that has entered between rounds.
    pub fn insert_replica(&mut self, row: Row, alias: u32) {
        let watched = Watched { alias, ..self.unchecked(row) };
        match self.find(row) {
            Ok(at) => self.list[at] = watched,
            Err(at) => self.list.insert(at, watched),
        }
    }

    fn unchecked(&self, row: Row) -> Watched {
        let now = Deadline::at(self.last_round.time);
        Watched {
            row,
            alias: NO_ALIAS,
            check_at: now,
            judge_at: now,
            wakes_on: 0,
            piggyback_steps: 0,
            zones: NO_ZONES,
        }
    }

    /// Has the next round work everything out again. Speed bounds say nothing of what was found between two rounds.
    pub fn invalidate(&mut self) {
        self.last_round.cache_key = Default::default();
    }

    /// Takes this round's interest. Returns whether what earlier rounds worked out is still valid.
    fn update_interest(&mut self, masters: &Masters, round: &Round, interest: &Interest) -> bool {
        let this =
            LastRound { number: masters.rounds(), time: round.now, cache_key: round.cache_key() };
        let last = &self.last_round;
        let mut is_valid = last.number + 1 == this.number && last.cache_key == this.cache_key;
        let elapsed = round.now.saturating_sub(last.time).as_secs_f32();
        self.last_round = this;
        if *self.owned != *interest.owned {
            self.owned = interest.owned.into();
            is_valid = false;
        }
        is_valid &= self.viewpoints.len() == interest.viewpoints.len();
        self.viewpoints.truncate(interest.viewpoints.len());
        for (index, viewpoint) in interest.viewpoints.iter().enumerate() {
            let is_same = |known: &&mut KnownViewpoint| {
                Arc::ptr_eq(&known.zones, viewpoint.zones)
                    && (known.layer, known.top_speed) == (viewpoint.layer, viewpoint.top_speed)
            };
            if let Some(known) = self.viewpoints.get_mut(index).filter(is_same) {
                is_valid &=
                    known.speed_bound.observe(viewpoint.centre, elapsed, viewpoint.top_speed);
                continue;
            }
            let speed_bound = SpeedBound::new(viewpoint.centre, viewpoint.top_speed);
            let new = KnownViewpoint {
                speed_bound,
                layer: viewpoint.layer,
                zones: viewpoint.zones.clone(),
                top_speed: viewpoint.top_speed,
            };
            match self.viewpoints.get_mut(index) {
                Some(known) => *known = new,
                None => self.viewpoints.push(new),
            }
            is_valid = false;
        }
        is_valid
    }

    /// Adds to `found` the roots that could come into view before the next query.
    fn range_query(
        &self,
        subset: Subset,
        viewer: ViewerId,
        masters: &Masters,
        round: &Round,
        found: &mut Vec<Row>,
    ) {
        let is_wanted =
            |row: &Row| subset == Subset::All || masters.dirty(*row) & VISIBILITY_DIRTY != 0;
        found.extend(self.owned.iter().map(|owned| owned.row).filter(is_wanted));
        if subset == Subset::All || masters.placeless_visibility_dirty {
            let layers = self.viewpoints.iter().map(|viewpoint| Scope::Layer(viewpoint.layer));
            let scopes = layers.chain([Scope::All, Scope::Viewer(viewer)]);
            found.extend(scopes.flat_map(|scope| masters.placeless(scope)).filter(is_wanted));
        }
        let horizon = self.next_query.saturating_sub(round.now).as_secs_f32();
        for viewpoint in &self.viewpoints {
            let reach = |class, other: Influence| {
                let radius = viewpoint.zones.view(class)?.outer_radius();
                let edge = radius + round.lead(viewpoint.top_speed + other.top_speed);
                let closing_speed = viewpoint.speed_bound.limit + other.speed_bound;
                Some(edge * round.stretch() + other.aura + closing_speed * horizon)
            };
            let half_extent =
                |class, influence| Some(viewpoint.zones.half_extent(reach(class, influence)?));
            let centre = viewpoint.centre();
            masters.index.visit(subset, viewpoint.layer, centre, half_extent, |key, body| {
                let is_near = |reach| viewpoint.distance_to(body.position) * 0.9999 <= reach;
                if is_wanted(&Row(key)) && reach(body.class, body.influence).is_some_and(is_near) {
                    found.push(Row(key));
                }
            });
        }
    }

    /// Starts watching these masters and their descendants, and empties `found`.
    fn add(&mut self, masters: &Masters, found: &mut Vec<Row>) {
        found.sort_unstable();
        found.dedup();
        if !found.iter().all(|row| masters.is_alone(*row)) {
            // A descendant of the viewer's own may be here already, and so may a cycle.
            found.retain(|row| masters.is_alone(*row) || masters.root(*row) == Some(*row));
            let mut next = 0;
            while let Some(&row) = found.get(next) {
                if !masters.is_alone(row) {
                    found.extend(masters.get(row).into_iter().flat_map(|master| &master.children));
                }
                next += 1;
            }
            found.sort_unstable();
        }
        // Both are in order, so one pass finds those that are watched already.
        let mut watched = self.list.iter().map(|watched| watched.row).peekable();
        found.retain(|row| {
            while watched.next_if(|other| other < row).is_some() {}
            watched.peek() != Some(row)
        });

        // Merged from the back, in place.
        let (mut old, filler) = (self.list.len(), self.unchecked(Row(0)));
        self.list.resize(old + found.len(), filler);
        while let Some(&row) = found.last() {
            let to = old + found.len() - 1;
            if old > 0 && self.list[old - 1].row > row {
                old -= 1;
                self.list[to] = self.list[old];
            } else {
                self.list[to] = Watched { row, ..filler };
                found.pop();
            }
        }
    }

    /// Brings `replicas` up to what the viewer sees now, and has it note those that are due.
    pub fn update(
        &mut self,
        masters: &Masters,
        round: &Round,
        interest: &Interest,
        replicas: &mut Replicas,
        WatchScratch { found, to_check, to_judge, to_measure, former }: &mut WatchScratch,
        changes: &mut Vec<ViewChange>,
    ) {
        let (viewer, now) = (replicas.viewer, Deadline::at(round.now));
        if masters.any_despawned() {
            self.viewpoints[..].clone_into(&mut former.viewpoints);
            self.owned[..].clone_into(&mut former.owned);
        }
        let is_valid = self.update_interest(masters, round, interest);
        if !is_valid {
            for watched in &mut self.list {
                watched.check_at = now;
                watched.zones = NO_ZONES;
            }
        }
        let is_query_due = !is_valid || round.now >= self.next_query;
        if is_query_due {
            let Range { start, end } = QUERY_INTERVAL_MS;
            let scattered = viewer.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
            self.next_query = round.now + Duration::from_millis(start + scattered % (end - start));
            self.range_query(Subset::All, viewer, masters, round, found);
        } else if masters.any_visibility_dirty {
            self.range_query(Subset::Recent, viewer, masters, round, found);
        }
        if !found.is_empty() {
            self.add(masters, found);
        }

        let viewpoints = &self.viewpoints[..];
        let query = RelevanceQuery { viewer, masters, round, viewpoints, interest, former };
        if interest.allows.is_some() {
            ask_vetoes(&mut self.list, &query, now);
        }

        // Each stage is a short loop with few branches, so its fetches from memory overlap.
        let wants_judging = |watched: &Watched, dirty: DirtyFlags| {
            (watched.alias != NO_ALIAS)
                & ((dirty & watched.wakes_on != 0) | watched.judge_at.has_passed(now))
        };
        let (list, all_dirty, times) =
            (&self.list[..], masters.dirty_by_row(), RoundTimes::of(round));
        to_check.refill(list.len(), |to_check| {
            to_judge.refill(list.len(), |to_judge| {
                to_measure.refill(list.len(), |to_measure| {
                    for (at, watched) in list.iter().enumerate() {
                        let dirty = all_dirty.get(watched.row);
                        let is_visibility_dirty = dirty & VISIBILITY_DIRTY != 0;
                        let is_judged = wants_judging(watched, dirty);
                        let may_diverge =
                            (watched.wakes_on & DIVERGENCE != 0) & (watched.alias != NO_ALIAS);
                        to_check.offer(at, is_visibility_dirty | watched.check_at.has_passed(now));
                        to_judge.offer(at, is_judged);
                        to_measure.offer(at, may_diverge & !is_judged);
                    }
                });
            });
        });
        for at in to_check.iter() {
            masters.index.prefetch_body(list[at].row.0);
        }
        for at in to_measure.iter() {
            cache::prefetch(masters.motion(list[at].row));
        }
        for at in to_measure.iter() {
            let watched = &mut self.list[at];
            let is_within_limit = replicas.held_motions.is_within_limit(
                watched.alias,
                masters.motion(watched.row),
                times.now_seconds,
            );
            watched.judge_at =
                std::hint::select_unpredictable(is_within_limit, watched.judge_at, now);
        }
        to_judge.extend(|to_judge| {
            for at in to_measure.iter() {
                to_judge.offer(at, self.list[at].judge_at.has_passed(now));
            }
        });
        for at in to_judge.iter().take(JUDGED_AHEAD) {
            prefetch_for_judging(self.list[at], replicas, masters);
        }

        let next_query = Deadline::at(self.next_query);
        let is_far = |watched: &Watched| {
            (watched.alias == NO_ALIAS) & !watched.check_at.has_passed(next_query)
        };
        let mut newly_far = 0;
        // Those that the distance alone does not settle take the place of the measured.
        let to_recheck = to_measure;
        to_recheck.refill(self.list.len(), |to_recheck| {
            for at in to_check.iter() {
                let mut watched = self.list[at];
                let is_settled = all_dirty.get(watched.row) & VISIBILITY_DIRTY == 0
                    && interest.allows.is_none()
                    && watched.recheck_distance(&query, now);
                newly_far += usize::from(is_settled & is_far(&watched));
                to_recheck.offer(at, !is_settled);
                self.list[at] = watched;
            }
        });
        for Watched { alias, row, .. } in to_recheck.iter().map(|at| self.list[at]) {
            masters.prefetch_visibility(row);
            if alias != NO_ALIAS {
                replicas.prefetch(alias);
            }
        }
        for at in to_recheck.iter() {
            let mut watched = self.list[at];
            let dirty = all_dirty.get(watched.row);
            let is_listed = wants_judging(&watched, dirty);
            let has_changed = self.recheck(
                &mut watched,
                dirty & VISIBILITY_DIRTY != 0,
                &query,
                replicas,
                changes,
            );
            if has_changed && !is_listed {
                to_judge.push(at);
            }
            newly_far += usize::from(is_far(&watched));
            self.list[at] = watched;
        }
        if std::mem::take(&mut replicas.has_just_arrived) {
            let former = &FormerInterest::default();
            replicas.add_missed_despawns(&RelevanceQuery { former, ..query });
        }
        if masters.any_despawned() {
            replicas.add_short_lived(&query);
        }

        let mut ahead = to_judge.iter().skip(JUDGED_AHEAD);
        for at in to_judge.iter() {
            if let Some(ahead) = ahead.next().filter(|at| self.list[*at].alias != NO_ALIAS) {
                prefetch_for_judging(self.list[ahead], replicas, masters);
            }
            let watched = &mut self.list[at];
            if watched.alias == NO_ALIAS {
                continue;
            }
            let verdict =
                replicas.judge(watched.alias, masters, all_dirty.get(watched.row), &times);
            let (wakes_on, wait) = match verdict {
                // If one that is due is not sent, packing wakes it again.
                Verdict::Current | Verdict::Due => (VALUE_DIRTY | DISCONTINUITY, u32::MAX),
                Verdict::CanWait(wait, WaitsOn::Motion) => (DIVERGENCE | DISCONTINUITY, wait),
                Verdict::CanWait(wait, _) => (DISCONTINUITY, wait),
            };

            watched.wakes_on = wakes_on;
            watched.judge_at = now.plus(wait);
            // Going half way through its wait at most doubles an entity's updates.
            let may_go_early = matches!(verdict, Verdict::CanWait(_, WaitsOn::Time));
            let early = if may_go_early { wait / 2 / PIGGYBACK_STEP_MS } else { 0 };
            watched.piggyback_steps = early.try_into().unwrap_or(u8::MAX);
        }
        // Taking them out reads the whole list, and a few cost less to keep until the next query.
        if is_query_due || newly_far * 16 > self.list.len() {
            self.list.retain(|watched| !is_far(watched));
        }
        let own = self.owned.first().and_then(|owned| self.find(owned.row).ok());
        self.own =
            own.map(|at| (at as u32, self.list[at].alias)).filter(|(_, alias)| *alias != NO_ALIAS);
    }

    /// Gives `piggyback` each replica that a time bound will soon make due, and whose master is quiet.
    pub fn offer_piggybacks(
        &mut self,
        masters: &Masters,
        watch_scratch: &mut WatchScratch,
        mut piggyback: impl FnMut(u32) -> bool,
    ) {
        let now = Deadline::at(self.last_round.time);
        let is_near = |watched: &Watched| {
            let early = u32::from(watched.piggyback_steps) * PIGGYBACK_STEP_MS;
            (early > 0) & watched.judge_at.has_passed(now.plus(early))
        };
        watch_scratch.to_judge.refill(self.list.len(), |near| {
            for (at, watched) in self.list.iter().enumerate() {
                near.offer(at, is_near(watched));
            }
        });
        for at in watch_scratch.to_judge.iter() {
            let watched = &mut self.list[at];
            if watched.alias == NO_ALIAS || masters.dirty(watched.row) != 0 {
                continue;
            }
            watched.piggyback_steps = 0;
            if piggyback(watched.alias) {
                watched.wakes_on = VALUE_DIRTY | DISCONTINUITY;
                watched.judge_at = now.plus(u32::MAX);
            }
        }
    }

    pub fn prefetch(&self) {
        cache::prefetch(&self.list[..]);
    }

    /// Works out a master's relevance again. Returns whether its replica has to be judged again.
    fn recheck(
        &self,
        watched: &mut Watched,
        is_visibility_dirty: bool,
        query: &RelevanceQuery,
        replicas: &mut Replicas,
        changes: &mut Vec<ViewChange>,
    ) -> bool {
        let (row, masters) = (watched.row, query.masters);
        let change = |id, enters| ViewChange { viewer: query.viewer, row, id, enters };
        let is_current =
            |row, alias| masters.get(row).is_some_and(|master| master.id == replicas.get(alias).id);
        // Only a row whose visibility is dirty can hold another master than before.
        let held = watched.alias != NO_ALIAS
            && (!is_visibility_dirty && watched.zones != NO_ZONES
                || is_current(row, watched.alias));
        let holds = |root| {
            if root == row {
                held
            } else {
                self.alias(root).is_some_and(|alias| is_current(root, alias))
            }
        };
        let (relevance, holds_for) = query.relevance(row, holds);
        watched.check_at = Deadline::at(query.round.now).plus((holds_for * 1e3) as u32);

        let zones = relevance
            .map(|found| (found.zone, found.zone_with_margin))
            .filter(|_| self.viewpoints.len() == 1);
        let last_zones = std::mem::replace(&mut watched.zones, zones.unwrap_or(NO_ZONES));
        if held && !is_visibility_dirty && zones == Some(last_zones) {
            return false;
        }
        if watched.alias != NO_ALIAS && !(held && relevance.is_some()) {
            let alias = std::mem::replace(&mut watched.alias, NO_ALIAS);
            changes.push(change(replicas.get(alias).id, false));
            if let Some(despawned) = masters.despawned(replicas.get(alias).id)
                && let Some(relevance) = query.despawn_relevance(despawned, true)
            {
                replicas.despawn(alias, &relevance, &despawned.master);
            } else {
                replicas.leave(alias);
            }
        }
        let Some((relevance, master)) = relevance.zip(masters.get(row)) else {
            // One that has just left was checked as if held, which ignores the edge that it enters by.
            if held {
                watched.check_at = Deadline::at(query.round.now);
            }
            return false;
        };
        if watched.alias == NO_ALIAS {
            let Some(alias) = replicas.enter(row, master.id) else {
                watched.check_at = Deadline::at(query.round.now);
                return false;
            };
            watched.alias = alias;
            changes.push(change(master.id, true));
        }
        replicas.observe(watched.alias, &relevance, master);
        true
    }
}

#[inline]
fn prefetch_for_judging(
    Watched { alias, row, .. }: Watched,
    replicas: &Replicas,
    masters: &Masters,
) {
    replicas.prefetch(alias);
    masters.prefetch_values(row);
    cache::prefetch(masters.motion(row));
}

/// Has this round check the replicas that a veto now hides. Those that it checks anyway are asked about then.
fn ask_vetoes(list: &mut [Watched], query: &RelevanceQuery, now: Deadline) {
    for watched in list {
        if watched.alias != NO_ALIAS
            && !watched.check_at.has_passed(now)
            && query.masters.dirty(watched.row) & VISIBILITY_DIRTY == 0
            && query.is_vetoed(watched.row)
        {
            watched.check_at = now;
        }
    }
}
