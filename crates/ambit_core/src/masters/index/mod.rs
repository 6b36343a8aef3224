//! Finds the entities in a box, and notices those that broke their speed bounds.
//!
//! Moving an entry of an R-tree costs several times more than bulk loading it, so entries never
//! move. Entities at rest have trees that are seldom loaded. Movers' trees are loaded once a
//! second, and queries widen meanwhile by how far they can have gone. The few that fit neither have
//! small trees that are loaded in every round. Those that no viewer could see are in no tree.

mod hiding;

use std::time::Duration;

use glam::Vec3;
use smallvec::SmallVec;

use super::{
    coverage::Coverage,
    forest::{Forest, Group, Influence},
    place::InterestProfile,
};
use crate::{cache, speed_bound::SpeedBound};

/// An entity that has not moved for this many rounds goes to the resting trees.
pub(super) const REST_AFTER: u32 = 10;
const RELOAD_MOVERS_AFTER: Duration = Duration::from_secs(1);

/// If there are frames between rounds, one of those reloads them first.
const RELOAD_EARLY_AFTER: Duration = Duration::from_millis(850);

/// A step is usual if an entity's speed bound covers it in this time.
const USUAL_STEP_SECONDS: f32 = 0.04;

/// Where an entity's live entry is. Entries elsewhere are left behind and skipped.
#[derive(Clone, Copy, Default, PartialEq)]
enum Partition {
    #[default]
    Absent,
    /// In no tree until the next round.
    Fresh,
    Recent,
    Moving,
    Resting,
    /// In no tree, and at no place that the coverage has.
    Unseen,
}

/// All that a viewer reads of an entity's place, in half a cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(crate) struct Body {
    pub position: Vec3,
    pub influence: Influence,
    pub layer: u32,
    pub class: u16,
    partition: Partition,
    /// Since the last round that read it.
    has_moved: bool,
}

impl Body {
    /// One that is in no index, and will not move.
    pub fn at_rest(position: Vec3, profile: &InterestProfile) -> Self {
        Self {
            position,
            influence: Influence {
                aura: profile.aura,
                top_speed: profile.top_speed,
                speed_bound: 0.0,
            },
            layer: profile.layer.unwrap_or(0),
            class: profile.class,
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Track {
    speed_bound: SpeedBound,
    still_for: u32,
    in_active: bool,
}

impl Track {
    fn is_still(&self, body: &Body) -> bool {
        !body.has_moved && self.still_for > REST_AFTER
    }
}

/// Which entities a query is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Subset {
    All,
    /// Those that the last round found dirty, and some others.
    Recent,
}

#[derive(Default)]
pub(crate) struct Index {
    bodies: Vec<Body>,
    tracks: Vec<Track>,
    /// The keys that are not in the resting trees.
    active: Vec<u32>,
    fresh: Vec<u32>,
    recent: Forest,
    moving: Forest,
    resting: Forest,
    resting_count: usize,
    /// Entries left behind in the resting trees.
    resting_dead: usize,
    last_round: Duration,
    movers_loaded: Duration,
    /// No entity in a tree has gone farther than this since the last round, along any axis.
    drift: f32,
    coverage: Coverage,
    /// For how many seconds a top speed counts against the coverage's margin.
    look_ahead: f32,
    /// The two axes along which the entities were last found to spread most.
    widest_axes: Option<[usize; 2]>,
    unseen_count: usize,
    /// The keys that have left [`Partition::Unseen`], for the caller to take.
    revealed: Vec<u32>,
}

impl Index {
    #[inline]
    pub fn get(&self, key: u32) -> Option<&Body> {
        self.bodies.get(key as usize).filter(|body| body.partition != Partition::Absent)
    }

    pub fn prefetch(&self, key: u32) {
        if let Some((body, track)) =
            self.bodies.get(key as usize).zip(self.tracks.get(key as usize))
        {
            cache::prefetch(body);
            cache::prefetch(track);
        }
    }

    #[inline]
    pub fn prefetch_body(&self, key: u32) {
        if let Some(body) = self.bodies.get(key as usize) {
            cache::prefetch(body);
        }
    }

    pub fn is_moving(&self, key: u32) -> bool {
        self.get(key).is_some_and(|body| !self.tracks[key as usize].is_still(body))
    }

    /// Adds an entity that is absent.
    pub fn insert(
        &mut self,
        key: u32,
        (layer, class): Group,
        position: Vec3,
        aura: f32,
        top_speed: f32,
    ) {
        let at = key as usize;
        if self.bodies.len() <= at {
            self.bodies.resize(at + 1, Body::default());
            self.tracks.resize(at + 1, Track::default());
        }
        let influence = Influence { aura, top_speed, speed_bound: top_speed };
        self.bodies[at] = Body { position, influence, layer, class, ..Body::default() };
        self.tracks[at].speed_bound = SpeedBound::new(position, top_speed);
        self.tracks[at].still_for = 0;
        self.mark_dirty(key);
    }

    #[inline]
    pub fn shift(&mut self, key: u32, position: Vec3) {
        let (body, track) = (&mut self.bodies[key as usize], &self.tracks[key as usize]);
        if body.position != position {
            body.position = position;
            body.has_moved = true;
            match body.partition {
                Partition::Resting => self.mark_dirty(key),
                Partition::Unseen if self.coverage.covers(body.layer, position) => {
                    self.mark_dirty(key)
                }
                Partition::Absent | Partition::Fresh | Partition::Unseen => {}
                Partition::Recent | Partition::Moving => {
                    self.drift =
                        self.drift.max((position - track.speed_bound.at).abs().max_element());
                }
            }
        }
    }

    /// Like [`shift`](Self::shift), but faster if the entity is in a tree and takes a usual step. It then returns that
    /// step, and the caller must [allow](Self::allow_for_step) for the longest of them before any query.
    #[inline]
    pub fn step(&mut self, key: u32, position: Vec3) -> f32 {
        let body = &mut self.bodies[key as usize];
        let step = (position - body.position).abs().max_element();
        if matches!(body.partition, Partition::Recent | Partition::Moving)
            && step <= body.influence.speed_bound * USUAL_STEP_SECONDS
        {
            body.has_moved |= body.position != position;
            body.position = position;
            return step;
        }
        self.shift(key, position);
        0.0
    }

    /// Widens the queries, after any number of entities have each taken one [step](Self::step).
    pub fn allow_for_step(&mut self, longest: f32) {
        self.drift += longest;
    }

    /// Has the next round report an entity as dirty.
    pub fn mark_dirty(&mut self, key: u32) {
        let partition =
            std::mem::replace(&mut self.bodies[key as usize].partition, Partition::Fresh);
        self.resting_dead += usize::from(partition == Partition::Resting);
        if partition == Partition::Unseen {
            self.unseen_count -= 1;
            self.revealed.push(key);
        }
        if partition != Partition::Fresh {
            self.fresh.push(key);
        }
        if !std::mem::replace(&mut self.tracks[key as usize].in_active, true) {
            self.active.push(key);
        }
    }

    pub fn remove(&mut self, key: u32) {
        if let Some(body) = self.bodies.get_mut(key as usize) {
            self.resting_dead += usize::from(body.partition == Partition::Resting);
            self.unseen_count -= usize::from(body.partition == Partition::Unseen);
            body.partition = Partition::Absent;
        }
    }

    /// Returns the entities that are dirty: new, marked, or faster than their speed bound. They
    /// can be found in [`Subset::Recent`]. Their bounds allow for their `known_speed`, which steps
    /// alone would take two or three rounds to show.
    pub fn begin_round(&mut self, now: Duration, known_speed: impl Fn(u32) -> f32) -> Vec<u32> {
        let elapsed =
            now.saturating_sub(std::mem::replace(&mut self.last_round, now)).as_secs_f32();
        let (mut dirty, mut recent, mut still) = (Vec::new(), Vec::new(), 0);
        for &key in &self.active {
            let (body, track) = (&mut self.bodies[key as usize], &mut self.tracks[key as usize]);
            if body.partition == Partition::Absent {
                continue;
            }
            let kept = track.speed_bound.observe(body.position, elapsed, body.influence.top_speed);
            if std::mem::take(&mut body.has_moved) {
                track.still_for = 0;
            }
            if !kept || body.partition == Partition::Fresh {
                body.partition = Partition::Recent;
                track.still_for = 0;
                track.speed_bound.allow(known_speed(key));
                dirty.push(key);
            }
            body.influence.speed_bound = track.speed_bound.limit;
            track.still_for = track.still_for.saturating_add(1);
            still += usize::from(track.is_still(body));
            if body.partition == Partition::Recent {
                recent.push(key);
            }
        }
        self.fresh.clear();
        self.drift = 0.0;
        // The clock goes back when an app that has served joins a younger server.
        if now.checked_sub(self.movers_loaded).is_none_or(|age| age >= RELOAD_MOVERS_AFTER)
            || (recent.len() - dirty.len()) * 4 > self.active.len()
        {
            self.reload(still);
            for &key in &dirty {
                self.bodies[key as usize].partition = Partition::Recent;
            }
            self.moving = self.load(self.active.iter().copied(), Partition::Moving);
        }
        self.recent = self.load(recent.into_iter(), Partition::Recent);
        dirty
    }

    pub fn between_rounds(&mut self) {
        if self.last_round.saturating_sub(self.movers_loaded) >= RELOAD_EARLY_AFTER {
            let keys = self.active.iter().map(|key| *key as usize);
            self.reload(keys.filter(|key| self.tracks[*key].is_still(&self.bodies[*key])).count());
            self.moving = self.load(self.active.iter().copied(), Partition::Moving);
            self.recent = Forest::default();
        }
    }

    /// Sorts the active entities into movers and those at rest, of which there are `still`.
    fn reload(&mut self, still: usize) {
        self.movers_loaded = self.last_round;
        self.widest_axes = None;
        // Reloading only after a share of the trees has changed keeps its cost constant per change.
        let reload_resting = (still + self.resting_dead) * 64 > self.resting_count;
        self.active.retain(|&key| {
            let (body, track) = (&mut self.bodies[key as usize], &mut self.tracks[key as usize]);
            if !matches!(body.partition, Partition::Absent | Partition::Fresh) {
                body.partition = Partition::Moving;
                if reload_resting && track.is_still(body) {
                    track.speed_bound = SpeedBound::new(body.position, body.influence.top_speed);
                    body.partition = Partition::Resting;
                    body.influence.speed_bound = track.speed_bound.limit;
                }
            }
            track.in_active = matches!(body.partition, Partition::Moving | Partition::Fresh);
            track.in_active
        });
        if reload_resting {
            let count =
                self.bodies.iter().filter(|body| body.partition == Partition::Resting).count();
            self.resting_count = count;
            self.resting_dead = 0;
            self.resting = self.load(0..self.bodies.len() as u32, Partition::Resting);
        }
    }

    /// The trees have each entity where the last round found it.
    fn load(&self, keys: impl Iterator<Item = u32>, partition: Partition) -> Forest {
        Forest::load(keys.filter_map(|key| {
            let body = &self.bodies[key as usize];
            (body.partition == partition).then_some((
                key,
                (body.layer, body.class),
                body.influence,
                self.tracks[key as usize].speed_bound.at,
            ))
        }))
    }

    /// Visits every entity of a layer that is in the box for its class and influence, and maybe some
    /// outside it. `half_extent` gives that box, or `None` to skip the class. Between rounds, an
    /// entity that was removed and placed again may be visited twice.
    pub fn visit(
        &self,
        subset: Subset,
        layer: u32,
        centre: Vec3,
        half_extent: impl Fn(u16, Influence) -> Option<Vec3>,
        mut visit: impl FnMut(u32, &Body),
    ) {
        let mut offer = |key: u32, partition| {
            let body = &self.bodies[key as usize];
            if body.partition == partition && body.layer == layer {
                visit(key, body);
            }
        };
        let age = (self.last_round - self.movers_loaded).as_secs_f32();
        let forests = [
            (&self.recent, Partition::Recent, 0.0, self.drift),
            (&self.moving, Partition::Moving, age, self.drift),
            (&self.resting, Partition::Resting, 0.0, 0.0),
        ];
        for &(forest, partition, age, drift) in
            &forests[..if subset == Subset::All { 3 } else { 1 }]
        {
            let widened = |class, influence: Influence| {
                Some(half_extent(class, influence)? + influence.speed_bound * age + drift)
            };
            let mut batch = SmallVec::<[u32; 2 * cache::BATCH]>::new();
            forest.visit(layer, centre, widened, |key| {
                if batch.len() == batch.inline_size() {
                    batch.drain(..).for_each(|key| offer(key, partition));
                }
                self.prefetch_body(key);
                batch.push(key);
            });
            batch.into_iter().for_each(|key| offer(key, partition));
        }
        for &key in &self.fresh {
            offer(key, Partition::Fresh);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn a_new_mover_whose_speed_is_known_is_dirty_for_one_round() {
        let dirty_rounds = |known_speed: f32| {
            let mut index = Index::default();
            index.insert(0, (0, 0), Vec3::ZERO, 0.0, 0.0);
            let is_dirty = |round: &u32| {
                index.shift(0, Vec3::X * (*round as f32 - 0.7));
                !index.begin_round(Duration::from_millis(100) * *round, |_| known_speed).is_empty()
            };
            (1..10).filter(is_dirty).count()
        };
        assert_eq!([dirty_rounds(10.0), dirty_rounds(0.0)], [1, 3]);
    }

    #[test]
    fn the_index_finds_what_a_scan_finds_through_walks_jumps_rests_and_removals() {
        for (seed, depth) in [(1, 0.0), (2, 3.0), (3, 100.0)] {
            let mut rng = fastrand::Rng::with_seed(seed);
            let point = |rng: &mut fastrand::Rng| {
                Vec3::new(rng.f32() * 100.0, rng.f32() * depth, rng.f32() * 100.0)
            };
            let (mut index, mut truth) = (Index::default(), BTreeMap::<u32, Vec3>::new());
            let mut now = Duration::ZERO;
            for _ in 0..5_000 {
                let key = rng.u32(..300);
                match rng.u8(..10) {
                    0 => {
                        index.remove(key);
                        truth.remove(&key);
                    }
                    1..=3 => {
                        now += Duration::from_millis(100);
                        for (&key, at) in truth.range_mut(..60) {
                            at.x = (at.x + 2.0) % 100.0;
                            index.shift(key, *at);
                        }
                        index.begin_round(now, |_| 0.0);
                    }
                    4 => index.between_rounds(),
                    5..=6 => {
                        let steps = truth.range_mut(..60).map(|(&key, at)| {
                            at.x += 0.6;
                            index.step(key, *at)
                        });
                        let longest = steps.fold(0.0, f32::max);
                        index.allow_for_step(longest);
                    }
                    _ => match truth.insert(key, point(&mut rng)) {
                        Some(_) => index.shift(key, truth[&key]),
                        None => {
                            index.insert(key, (key % 2, (key % 3) as u16), truth[&key], 0.0, 0.0)
                        }
                    },
                }
                let centre = point(&mut rng);
                let mut found = BTreeSet::new();
                index.visit(
                    Subset::All,
                    1,
                    centre,
                    |_, _| Some(Vec3::splat(20.0)),
                    |key, entry| {
                        if entry.position.distance(centre) <= 20.0 {
                            found.insert(key);
                        }
                    },
                );
                let near =
                    truth.iter().filter(|(key, at)| *key % 2 == 1 && at.distance(centre) <= 20.0);
                assert_eq!(found, near.map(|(key, _)| *key).collect());
            }
            assert!(index.resting_count > 0);
        }
    }
}
