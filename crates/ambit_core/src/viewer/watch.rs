//! The masters that a viewer keeps an eye on, at Morgan's three rates.
//!
//! Seldom, a range query finds all that could come into view before the next one. Each of those is
//! looked at again only when it could first have crossed an edge. What is in view is judged in any
//! round in which it has changed, or a bound runs out. A master that is stirred skips the wait.

use std::{ops::Range, sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{
    Outlook, Own, Round,
    interest::{FormerOutlook, KnownEye, Survey},
    places::Places,
    replicas::Replicas,
};
use crate::{
    ViewerId,
    masters::{Among, BROKE, CHANGED, Master, Masters, News, Row, STIRRED, Scope, Spread},
    pace::Pace,
};

/// The time between a viewer's range queries is in this range, so that they do not all come at once.
const QUERY_INTERVAL_MS: Range<u64> = 1_500..2_500;
const NO_ALIAS: u32 = u32::MAX;
/// No sighting has these, since only a pivot's zones have margins.
const NO_ZONES: (u8, u8) = (0, u8::MAX);
const RIDE_STEP_MS: u32 = 32;

/// World time in milliseconds, which wraps. No alarm is set far enough ahead for that to matter.
#[derive(Clone, Copy, Default)]
struct Alarm(u32);

impl Alarm {
    const LONGEST_MS: u32 = 3_600_000;

    fn at(time: Duration) -> Self {
        Self(time.as_millis() as u32)
    }

    fn plus(self, millis: u32) -> Self {
        Self(self.0.wrapping_add(millis.min(Self::LONGEST_MS)))
    }

    fn has_rung(self, now: Self) -> bool {
        now.0.wrapping_sub(self.0) as i32 >= 0
    }
}

/// Kept small, since each round reads every one.
#[derive(Clone, Copy)]
struct Watched {
    row: Row,
    alias: u32,
    look_at: Alarm,
    judge_at: Alarm,
    /// What calls for judging it sooner.
    wakes_on: News,
    /// How long before it is judged it may ride in a datagram that is going anyway, in steps.
    rides_early: u8,
    /// Its last sighting's two zones, if they say all there is to say of it.
    zones: (u8, u8),
}

/// For one round of one viewer.
#[derive(Default)]
pub(super) struct Lists {
    found: Vec<Row>,
    to_look: Places,
    to_judge: Places,
    /// Current only in a round that follows a despawn.
    former: FormerOutlook,
}

#[derive(Default)]
pub(super) struct Watch {
    /// Sorted by row.
    list: Vec<Watched>,
    pub eyes: SmallVec<[KnownEye; 1]>,
    pub own: SmallVec<[Own; 2]>,
    next_query: Duration,
    /// The number and time of the last round, and its [`Round::terms`].
    last: (u64, Duration, [u32; 3]),
}

impl Watch {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    fn find(&self, row: Row) -> Result<usize, usize> {
        self.list.binary_search_by_key(&row, |watched| watched.row)
    }

    /// The alias of the replica in this row, which may be of a master since removed.
    pub fn alias(&self, row: Row) -> Option<u32> {
        Some(self.list[self.find(row).ok()?].alias).filter(|alias| *alias != NO_ALIAS)
    }

    /// Has the next round judge a replica.
    pub fn wake(&mut self, row: Row) {
        if let Ok(at) = self.find(row) {
            self.list[at].judge_at = Alarm::at(self.last.1);
        }
    }

    /// Notes a replica that has entered between rounds.
    pub fn hold(&mut self, row: Row, alias: u32) {
        let watched = Watched { alias, ..self.unseen(row) };
        match self.find(row) {
            Ok(at) => self.list[at] = watched,
            Err(at) => self.list.insert(at, watched),
        }
    }

    fn unseen(&self, row: Row) -> Watched {
        let now = Alarm::at(self.last.1);
        Watched {
            row,
            alias: NO_ALIAS,
            look_at: now,
            judge_at: now,
            wakes_on: 0,
            rides_early: 0,
            zones: NO_ZONES,
        }
    }

    /// Takes this round's outlook. Returns whether all that was worked out before still holds.
    fn follow(&mut self, masters: &Masters, round: &Round, outlook: &Outlook) -> bool {
        let this = (masters.rounds(), round.now, round.terms());
        let (number, time, terms) = std::mem::replace(&mut self.last, this);
        let mut holds = number + 1 == this.0 && terms == this.2;
        if *self.own != *outlook.own {
            (self.own, holds) = (outlook.own.into(), false);
        }
        holds &= self.eyes.len() == outlook.eyes.len();
        self.eyes.truncate(outlook.eyes.len());
        let elapsed = round.now.saturating_sub(time).as_secs_f32();
        for (index, eye) in outlook.eyes.iter().enumerate() {
            let is_same = |known: &&mut KnownEye| {
                Arc::ptr_eq(&known.zones, eye.zones)
                    && (known.layer, known.top_speed) == (eye.layer, eye.top_speed)
            };
            if let Some(known) = self.eyes.get_mut(index).filter(is_same) {
                holds &= known.pace.observe(eye.centre, elapsed, eye.top_speed);
                continue;
            }
            let pace = Pace::new(eye.centre, eye.top_speed);
            let new = KnownEye {
                pace,
                layer: eye.layer,
                zones: eye.zones.clone(),
                top_speed: eye.top_speed,
            };
            match self.eyes.get_mut(index) {
                Some(known) => *known = new,
                None => self.eyes.push(new),
            }
            holds = false;
        }
        holds
    }

    /// Adds to `found` the roots that could come into view before the next query.
    fn query(
        &self,
        among: Among,
        viewer: ViewerId,
        masters: &Masters,
        round: &Round,
        found: &mut Vec<Row>,
    ) {
        let is_wanted = |row: &Row| among == Among::All || masters.news(*row) & STIRRED != 0;
        found.extend(self.own.iter().map(|own| own.row).filter(is_wanted));
        if among == Among::All || masters.placeless_stirred {
            let layers = self.eyes.iter().map(|eye| Scope::Layer(eye.layer));
            let scopes = layers.chain([Scope::All, Scope::Viewer(viewer)]);
            found.extend(scopes.flat_map(|scope| masters.placeless(scope)).filter(is_wanted));
        }
        let horizon = self.next_query.saturating_sub(round.now).as_secs_f32();
        for eye in &self.eyes {
            let reach = |class, other: Spread| {
                let radius = eye.zones.view(class)?.outer_radius();
                let edge = radius + round.lead(eye.top_speed + other.top_speed);
                Some(edge * round.stretch() + other.aura + (eye.pace.limit + other.pace) * horizon)
            };
            let half_extent = |class, spread| Some(eye.zones.half_extent(reach(class, spread)?));
            masters.index.visit(among, eye.layer, eye.pace.at, half_extent, |key, body| {
                let distance = eye.zones.distance(body.position - eye.pace.at) * 0.9999;
                let is_near = reach(body.class, body.spread).is_some_and(|reach| distance <= reach);
                found.extend(Some(Row(key)).filter(|row| is_near && is_wanted(row)));
            });
        }
    }

    /// Starts watching these masters and their descendants, and empties `found`.
    fn add(&mut self, masters: &Masters, found: &mut Vec<Row>) {
        found.sort_unstable();
        found.dedup();
        // A descendant of the viewer's own may be here already, and so may a cycle.
        found.retain(|row| masters.root(*row) == Some(*row));
        let mut next = 0;
        while let Some(&row) = found.get(next) {
            found.extend(masters.get(row).into_iter().flat_map(|master| &master.children));
            next += 1;
        }
        found.retain(|row| self.find(*row).is_err());
        found.sort_unstable();

        // Merged from the back, in place.
        let (mut old, filler) = (self.list.len(), self.unseen(Row(0)));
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
    pub fn round(
        &mut self,
        masters: &Masters,
        round: &Round,
        outlook: &Outlook,
        replicas: &mut Replicas,
        Lists { found, to_look, to_judge, former }: &mut Lists,
    ) {
        let (viewer, now) = (replicas.viewer, Alarm::at(round.now));
        if masters.any_despawned() {
            self.eyes[..].clone_into(&mut former.eyes);
            self.own[..].clone_into(&mut former.own);
        }
        let holds = self.follow(masters, round, outlook);
        if !holds {
            self.list
                .iter_mut()
                .for_each(|watched| (watched.look_at, watched.zones) = (now, NO_ZONES));
        }
        if !holds || round.now >= self.next_query {
            let Range { start, end } = QUERY_INTERVAL_MS;
            let scattered = viewer.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
            self.next_query = round.now + Duration::from_millis(start + scattered % (end - start));
            self.query(Among::All, viewer, masters, round, found);
        } else if masters.any_stirred {
            self.query(Among::Recent, viewer, masters, round, found);
        }
        if !found.is_empty() {
            self.add(masters, found);
        }

        // Each stage is a short loop with few branches, so its fetches from memory overlap.
        let wants_judging = |it: &Watched, news: News| {
            (it.alias != NO_ALIAS) & ((news & it.wakes_on != 0) | it.judge_at.has_rung(now))
        };
        let (list, all_news) = (&self.list[..], masters.news_by_row());
        to_look.refill(list.len(), |to_look| {
            to_judge.refill(list.len(), |to_judge| {
                for (at, watched) in list.iter().enumerate() {
                    let news = all_news.get(watched.row);
                    to_look.offer(at, (news & STIRRED != 0) | watched.look_at.has_rung(now));
                    to_judge.offer(at, wants_judging(watched, news));
                }
            });
        });

        let next_query = Alarm::at(self.next_query);
        let is_far = |it: &Watched| (it.alias == NO_ALIAS) & !it.look_at.has_rung(next_query);
        let mut any_far = false;
        for at in to_look.iter() {
            let mut watched = self.list[at];
            let news = masters.news(watched.row);
            if news & STIRRED != 0
                || outlook.allows.is_some()
                || !self.glance(&mut watched, masters, round, now)
            {
                let is_listed = wants_judging(&watched, news);
                let survey = Survey { viewer, masters, round, eyes: &self.eyes, outlook, former };
                let has_changed = self.look(&mut watched, news & STIRRED != 0, &survey, replicas);
                if has_changed && !is_listed {
                    to_judge.push(at);
                }
            }
            any_far |= is_far(&watched);
            self.list[at] = watched;
        }
        if std::mem::take(&mut replicas.has_just_arrived) {
            let former = &FormerOutlook::default();
            let survey = Survey { viewer, masters, round, eyes: &self.eyes, outlook, former };
            replicas.add_missed_despawns(&survey);
        }
        if masters.any_despawned() {
            let survey = Survey { viewer, masters, round, eyes: &self.eyes, outlook, former };
            replicas.add_short_lived(&survey);
        }

        let held = to_judge.iter().map(|at| &self.list[at]).filter(|it| it.alias != NO_ALIAS);
        let warm = |it: &Watched| {
            replicas.get(it.alias).warm() ^ masters.get(it.row).map_or(0, Master::warm)
        };
        std::hint::black_box(held.fold(0, |sum, watched| sum ^ warm(watched)));
        for at in to_judge.iter() {
            let watched = &mut self.list[at];
            if watched.alias == NO_ALIAS {
                continue;
            }
            let (wakes_on, wait) =
                replicas.judge(watched.alias, masters, masters.news(watched.row), round);
            let wait = wait.as_millis().try_into().unwrap_or(u32::MAX);
            (watched.wakes_on, watched.judge_at) = (wakes_on, now.plus(wait));
            // Going half way through its wait at most doubles an entity's updates.
            let early = if wakes_on & CHANGED == 0 { wait / 2 / RIDE_STEP_MS } else { 0 };
            watched.rides_early = early.try_into().unwrap_or(u8::MAX);
        }
        if any_far {
            self.list.retain(|watched| !is_far(watched));
        }
    }

    /// Gives `ride` each replica that a time bound will soon make due, and whose master is quiet.
    pub fn offer_rides(
        &mut self,
        masters: &Masters,
        lists: &mut Lists,
        mut ride: impl FnMut(u32) -> bool,
    ) {
        let now = Alarm::at(self.last.1);
        let is_near = |it: &Watched| {
            let early = u32::from(it.rides_early) * RIDE_STEP_MS;
            (early > 0) & it.judge_at.has_rung(now.plus(early))
        };
        lists.to_judge.refill(self.list.len(), |near| {
            for (at, watched) in self.list.iter().enumerate() {
                near.offer(at, is_near(watched));
            }
        });
        for at in lists.to_judge.iter() {
            let watched = &mut self.list[at];
            if watched.alias == NO_ALIAS || masters.news(watched.row) != 0 {
                continue;
            }
            watched.rides_early = 0;
            if ride(watched.alias) {
                (watched.wakes_on, watched.judge_at) = (CHANGED | BROKE, now.plus(u32::MAX));
            }
        }
    }

    /// Settles the usual case, in which nothing but the distance can have changed, and that has
    /// crossed no edge. Returns whether it was that case.
    fn glance(&self, watched: &mut Watched, masters: &Masters, round: &Round, now: Alarm) -> bool {
        let ([eye], Some(body)) = (&self.eyes[..], masters.index.get(watched.row.0)) else {
            return false;
        };
        let held = watched.alias != NO_ALIAS;
        let hold = eye.hold(body, held, round);
        watched.look_at = now.plus((hold.lasts * 1e3) as u32);
        if held {
            hold.zones == Some(watched.zones)
        } else {
            !hold.inside && self.own.binary_search_by_key(&watched.row, |own| own.row).is_err()
        }
    }

    /// Reads a byte of each part of its memory. See [`Viewer::warm`](super::Viewer::warm).
    pub fn warm(&self) -> u32 {
        self.list.iter().step_by(3).fold(0, |sum, watched| sum ^ watched.alias)
    }

    /// Sights a master again. Returns whether its replica has to be judged again.
    fn look(
        &self,
        watched: &mut Watched,
        is_stirred: bool,
        survey: &Survey,
        replicas: &mut Replicas,
    ) -> bool {
        let (row, masters) = (watched.row, survey.masters);
        let is_current =
            |row, alias| masters.get(row).is_some_and(|it| it.id == replicas.get(alias).id);
        // Only what has been stirred can have been replaced by another master.
        let held = watched.alias != NO_ALIAS
            && (!is_stirred && watched.zones != NO_ZONES || is_current(row, watched.alias));
        let holds = |root| {
            if root == row {
                held
            } else {
                self.alias(root).is_some_and(|alias| is_current(root, alias))
            }
        };
        let (sighting, holds_for) = survey.sight(row, holds);
        watched.look_at = Alarm::at(survey.round.now).plus((holds_for * 1e3) as u32);

        let zones =
            sighting.map(|it| (it.zone, it.zone_with_margin)).filter(|_| self.eyes.len() == 1);
        let last_zones = std::mem::replace(&mut watched.zones, zones.unwrap_or(NO_ZONES));
        if held && !is_stirred && zones == Some(last_zones) {
            return false;
        }
        if watched.alias != NO_ALIAS && !(held && sighting.is_some()) {
            let alias = std::mem::replace(&mut watched.alias, NO_ALIAS);
            if let Some(despawned) = masters.despawned(replicas.get(alias).id)
                && let Some(sighting) = survey.sight_despawned(despawned, true)
            {
                replicas.despawn(alias, &sighting, &despawned.master);
            } else {
                replicas.leave(alias);
            }
        }
        let Some((sighting, master)) = sighting.zip(masters.get(row)) else {
            // One that has just left was sighted as if held, which ignores the edge that it enters by.
            if held {
                watched.look_at = Alarm::at(survey.round.now);
            }
            return false;
        };
        if watched.alias == NO_ALIAS {
            let Some(alias) = replicas.enter(row, master.id) else {
                watched.look_at = Alarm::at(survey.round.now);
                return false;
            };
            watched.alias = alias;
        }
        replicas.observe(watched.alias, &sighting, master);
        true
    }
}
