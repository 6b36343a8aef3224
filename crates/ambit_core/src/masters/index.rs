//! Finds the entities in a box.
//!
//! Moving an entry of an R-tree costs several times more than bulk loading it, so movers have a
//! tree of their own that is rebuilt each round, and entities at rest cost nothing a round.

use std::collections::BTreeMap;

use glam::Vec3;
use rstar::{AABB, RTree, primitives::GeomWithData};

/// An entity that has not moved for this many rebuilds goes to the resting tree.
const REST_AFTER: u32 = 20;

/// An R-tree over `N` of the three axes.
struct Projection<const N: usize> {
    axes: [usize; N],
    tree: RTree<GeomWithData<[f32; N], u32>>,
}

impl<const N: usize> Projection<N> {
    fn load(axes: [usize; N], points: &[(u32, Vec3)]) -> Self {
        let entries = points.iter().map(|&(key, at)| GeomWithData::new(axes.map(|a| at[a]), key));
        Self { axes, tree: RTree::bulk_load(entries.collect()) }
    }

    fn visit(&self, low: Vec3, high: Vec3, visit: &mut impl FnMut(u32)) {
        let envelope = AABB::from_corners(self.axes.map(|a| low[a]), self.axes.map(|a| high[a]));
        self.tree.locate_in_envelope(envelope).for_each(|entry| visit(entry.data));
    }
}

enum Tree {
    /// Most worlds are nearly flat, and a tree that also splits the thin axis overlaps badly.
    Flat(Projection<2>),
    Solid(Projection<3>),
}

impl Tree {
    fn load(points: &[(u32, Vec3)]) -> Self {
        let (low, high) = points
            .iter()
            .fold((Vec3::MAX, Vec3::MIN), |(low, high), &(_, at)| (low.min(at), high.max(at)));
        let extent = high - low;
        let mut axes = [0, 1, 2];
        axes.sort_by(|&a, &b| extent[b].total_cmp(&extent[a]));
        if extent[axes[2]] * 8.0 <= extent[axes[1]] {
            Self::Flat(Projection::load([axes[0], axes[1]], points))
        } else {
            Self::Solid(Projection::load(axes, points))
        }
    }

    fn visit(&self, low: Vec3, high: Vec3, mut visit: impl FnMut(u32)) {
        match self {
            Self::Flat(tree) => tree.visit(low, high, &mut visit),
            Self::Solid(tree) => tree.visit(low, high, &mut visit),
        }
    }
}

/// A layer and a class. Each has trees of its own, so that a query meets no entity of another room,
/// and a view that reaches far meets only its own class.
pub(crate) type Group = (u32, u16);

#[derive(Default)]
struct Forest(BTreeMap<Group, Tree>);

impl Forest {
    fn load<'a>(entries: impl Iterator<Item = (u32, &'a Entry)>) -> Self {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (key, entry) in entries {
            groups.entry(entry.group).or_default().push((key, entry.position));
        }
        Self(groups.into_iter().map(|(group, points)| (group, Tree::load(&points))).collect())
    }
}

/// Where an entity's live entry is. Entries elsewhere are left behind and skipped.
#[derive(Clone, Copy, Default, PartialEq)]
enum Home {
    #[default]
    Absent,
    Fresh,
    Moving,
    Resting,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    home: Home,
    group: Group,
    position: Vec3,
    /// The position under which a tree has it.
    filed_at: Vec3,
    still_for: u32,
    in_active: bool,
}

#[derive(Default)]
pub(crate) struct Index {
    entries: Vec<Entry>,
    /// The keys that are not in the resting tree.
    active: Vec<u32>,
    /// The keys that are in neither tree until the next rebuild.
    fresh: Vec<u32>,
    moving: Forest,
    resting: Forest,
    resting_count: usize,
    /// Entries left behind in the resting tree.
    resting_dead: usize,
    /// How far, along any axis, an entity is from where the moving tree has it.
    drift: f32,
}

impl Index {
    pub(crate) fn position(&self, key: u32) -> Option<Vec3> {
        self.entries.get(key as usize).filter(|e| e.home != Home::Absent).map(|e| e.position)
    }

    /// To change an entity's group, remove it first.
    pub(crate) fn place(&mut self, key: u32, group: Group, position: Vec3) {
        if self.position(key) == Some(position) {
            return;
        }
        if self.entries.len() <= key as usize {
            self.entries.resize(key as usize + 1, Entry::default());
        }
        let entry = &mut self.entries[key as usize];
        (entry.group, entry.position, entry.still_for) = (group, position, 0);
        match entry.home {
            Home::Fresh => {}
            Home::Moving => {
                self.drift = self.drift.max((position - entry.filed_at).abs().max_element());
            }
            Home::Absent | Home::Resting => {
                self.resting_dead += usize::from(entry.home == Home::Resting);
                entry.home = Home::Fresh;
                self.fresh.push(key);
                if !std::mem::replace(&mut entry.in_active, true) {
                    self.active.push(key);
                }
            }
        }
    }

    pub(crate) fn remove(&mut self, key: u32) {
        if let Some(entry) = self.entries.get_mut(key as usize) {
            self.resting_dead += usize::from(entry.home == Home::Resting);
            entry.home = Home::Absent;
        }
    }

    pub(crate) fn rebuild(&mut self) {
        let mut still = 0;
        for &key in &self.active {
            let entry = &mut self.entries[key as usize];
            entry.still_for = entry.still_for.saturating_add(1);
            still += usize::from(entry.home != Home::Absent && entry.still_for > REST_AFTER);
        }
        // Reloading only after a share of the tree has changed keeps its cost constant per change.
        let reload_resting = (still + self.resting_dead) * 64 > self.resting_count;

        self.active.retain(|&key| {
            let entry = &mut self.entries[key as usize];
            if entry.home != Home::Absent {
                let rests = reload_resting && entry.still_for > REST_AFTER;
                entry.home = if rests { Home::Resting } else { Home::Moving };
                entry.filed_at = entry.position;
            }
            entry.in_active = entry.home == Home::Moving;
            entry.in_active
        });
        self.moving =
            Forest::load(self.active.iter().map(|&key| (key, &self.entries[key as usize])));
        self.fresh.clear();
        self.drift = 0.0;

        if reload_resting {
            let resting = (0..).zip(&self.entries).filter(|(_, entry)| entry.home == Home::Resting);
            (self.resting_count, self.resting_dead) = (resting.clone().count(), 0);
            self.resting = Forest::load(resting);
        }
    }

    /// Visits every entity of a layer that is in the box for its class, and maybe some outside it.
    /// `half_extent` gives that box, or `None` to skip the class. Before a rebuild, an entity that
    /// was removed and placed again may be visited twice.
    pub(crate) fn visit(
        &self,
        layer: u32,
        centre: Vec3,
        half_extent: impl Fn(u16) -> Option<Vec3>,
        mut visit: impl FnMut(u32, u16, Vec3),
    ) {
        let mut offer = |key: u32, home| {
            let entry = &self.entries[key as usize];
            if entry.home == home && entry.group.0 == layer {
                visit(key, entry.group.1, entry.position);
            }
        };
        for (forest, home, drift) in
            [(&self.resting, Home::Resting, 0.0), (&self.moving, Home::Moving, self.drift)]
        {
            for (&(_, class), tree) in forest.0.range((layer, 0)..=(layer, u16::MAX)) {
                let Some(half) = half_extent(class) else { continue };
                // The padding covers rounding in the caller's own distance test.
                let half = half * 1.0001 + centre.abs() * 1e-6 + drift;
                tree.visit(centre - half, centre + half, |key| offer(key, home));
            }
        }
        self.fresh.iter().for_each(|&key| offer(key, Home::Fresh));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn the_index_finds_what_a_scan_finds_through_moves_rests_and_removals() {
        for (seed, depth) in [(1, 0.0), (2, 3.0), (3, 100.0)] {
            let mut rng = fastrand::Rng::with_seed(seed);
            let point = |rng: &mut fastrand::Rng| {
                Vec3::new(rng.f32() * 100.0, rng.f32() * depth, rng.f32() * 100.0)
            };
            let (mut index, mut truth) = (Index::default(), BTreeMap::new());
            for _ in 0..5_000 {
                let key = rng.u32(..300);
                match rng.u8(..10) {
                    0 => {
                        index.remove(key);
                        truth.remove(&key);
                    }
                    1..=3 => index.rebuild(),
                    _ => {
                        truth.insert(key, point(&mut rng));
                        index.place(key, (key % 2, (key % 3) as u16), truth[&key]);
                    }
                }
                let centre = point(&mut rng);
                let mut found = BTreeSet::new();
                index.visit(
                    1,
                    centre,
                    |_| Some(Vec3::splat(20.0)),
                    |key, _, at| {
                        found.extend((at.distance(centre) <= 20.0).then_some(key));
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
