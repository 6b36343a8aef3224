//! R-trees of points that stand for moving spheres.

use std::collections::BTreeMap;

use glam::Vec3;
use rstar::{RStarInsertionStrategy, RTree, RTreeNode, RTreeParams, primitives::GeomWithData};
use smallvec::SmallVec;

use crate::cache;

/// Few queries read more nodes.
const USUAL_NODES: usize = 64;

/// Each node is an allocation of its own, so a query waits for memory at each. Wide nodes make few of them.
struct WideNodes;

impl RTreeParams for WideNodes {
    const MIN_SIZE: usize = 8;
    const MAX_SIZE: usize = 25;
    const REINSERTION_COUNT: usize = 4;
    type DefaultInsertionStrategy = RStarInsertionStrategy;
}

/// An R-tree over `N` of the three axes.
struct Projection<const N: usize> {
    axes: [usize; N],
    tree: RTree<GeomWithData<[f32; N], u32>, WideNodes>,
}

impl<const N: usize> Projection<N> {
    fn load(axes: [usize; N], points: &[(u32, Vec3)]) -> Self {
        let entries = points.iter().map(|&(key, at)| GeomWithData::new(axes.map(|a| at[a]), key));
        Self { axes, tree: RTree::bulk_load_with_params(entries.collect()) }
    }

    /// It goes breadth first, so that each node is fetched while those before it are read. With 11,000 points
    /// and cold caches, that takes about a quarter less time than rstar's own query.
    fn visit(&self, low: Vec3, high: Vec3, visit: &mut impl FnMut(u32)) {
        let (low, high) = (self.axes.map(|a| low[a]), self.axes.map(|a| high[a]));
        let overlaps = |from: [f32; N], to: [f32; N]| {
            (0..N).fold(true, |so_far, a| so_far & (from[a] <= high[a]) & (low[a] <= to[a]))
        };
        let mut nodes = SmallVec::<[_; USUAL_NODES]>::new();
        nodes.push(self.tree.root().children());
        let mut next = 0;
        while let Some(&children) = nodes.get(next) {
            next += 1;
            if let Some(&ahead) = nodes.get(next) {
                cache::prefetch(ahead);
            }
            for child in children {
                match child {
                    RTreeNode::Leaf(entry) if overlaps(*entry.geom(), *entry.geom()) => {
                        visit(entry.data)
                    }
                    RTreeNode::Parent(node)
                        if overlaps(node.envelope().lower(), node.envelope().upper()) =>
                    {
                        if next == nodes.len() {
                            cache::prefetch(node.children());
                        }
                        nodes.push(node.children());
                    }
                    _ => {}
                }
            }
        }
    }
}

/// The size of the box around some points, and its axes from the longest to the shortest.
pub(super) fn spread(points: impl Iterator<Item = Vec3>) -> (Vec3, [usize; 3]) {
    let (low, high) =
        points.fold((Vec3::MAX, Vec3::MIN), |(low, high), at| (low.min(at), high.max(at)));
    let extent = high - low;
    let mut axes = [0, 1, 2];
    axes.sort_by(|&a, &b| extent[b].total_cmp(&extent[a]));
    (extent, axes)
}

enum Tree {
    /// Most worlds are nearly flat, and a tree that also splits the thin axis overlaps badly.
    Flat(Projection<2>),
    Solid(Projection<3>),
}

impl Tree {
    fn load(points: &[(u32, Vec3)]) -> Self {
        let (extent, axes) = spread(points.iter().map(|(_, at)| *at));
        if extent[axes[2]] * 8.0 <= extent[axes[1]] {
            Self::Flat(Projection::load([axes[0], axes[1]], points))
        } else {
            Self::Solid(Projection::load(axes, points))
        }
    }
}

/// How far beyond its point an entity matters, or the most that any in a tree does.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Influence {
    pub aura: f32,
    pub top_speed: f32,
    /// The limit of its [`SpeedBound`](crate::speed_bound::SpeedBound).
    pub speed_bound: f32,
}

impl Influence {
    /// Influences within a factor of eight share a tree, so that one jet widens no query for walkers.
    fn tier(self) -> u8 {
        (((self.aura + self.speed_bound).max(1.0 / 64.0).to_bits() >> 23) / 3) as u8
    }

    fn max(self, other: Self) -> Self {
        Self {
            aura: self.aura.max(other.aura),
            top_speed: self.top_speed.max(other.top_speed),
            speed_bound: self.speed_bound.max(other.speed_bound),
        }
    }
}

/// A layer and a class. Each has trees of its own, so that a query meets no entity of another room,
/// and a view that reaches far meets only its own class.
pub(crate) type Group = (u32, u16);

#[derive(Default)]
pub(super) struct Forest(Vec<(Group, Influence, Tree)>);

impl Forest {
    pub fn load(entries: impl Iterator<Item = (u32, Group, Influence, Vec3)>) -> Self {
        let mut trees = BTreeMap::<_, (Influence, Vec<_>)>::new();
        for (key, group, influence, position) in entries {
            let (widest, points) = trees.entry((group, influence.tier())).or_default();
            *widest = widest.max(influence);
            points.push((key, position));
        }
        let trees = trees.into_iter();
        Self(
            trees
                .map(|((group, _), (influence, points))| (group, influence, Tree::load(&points)))
                .collect(),
        )
    }

    /// Visits the keys of a layer in a box around `centre`. `half_extent` gives that box for a
    /// class and an influence, or `None` to skip the class.
    pub fn visit(
        &self,
        layer: u32,
        centre: Vec3,
        half_extent: impl Fn(u16, Influence) -> Option<Vec3>,
        mut visit: impl FnMut(u32),
    ) {
        let from = self.0.partition_point(|(group, ..)| group.0 < layer);
        for (group, influence, tree) in self.0[from..].iter().take_while(|tree| tree.0.0 == layer) {
            let Some(half) = half_extent(group.1, *influence) else { continue };
            // The padding covers rounding in the caller's own distance test.
            let half = half * 1.0001 + centre.abs() * 1e-6;
            match tree {
                Tree::Flat(tree) => tree.visit(centre - half, centre + half, &mut visit),
                Tree::Solid(tree) => tree.visit(centre - half, centre + half, &mut visit),
            }
        }
    }
}
