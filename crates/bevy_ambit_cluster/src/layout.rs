//! Which server has which part of space: a k-d tree, so that there are never gaps or overlaps.

use bevy::prelude::*;
use bevy_ambit::sharding::ServerId;
use serde::{Deserialize, Serialize};

use crate::region::Region;

/// The tree's nodes in pre-order. A flat list keeps the codec from recursing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Part>")]
pub(crate) struct Layout(Vec<Part>);

/// Deeper than any cluster's, and shallow enough for the walks that recurse.
const MAX_DEPTH: usize = 1_024;

impl TryFrom<Vec<Part>> for Layout {
    type Error = &'static str;

    fn try_from(parts: Vec<Part>) -> Result<Self, Self::Error> {
        let mut open = vec![(&parts[..], 0)];
        while let Some((tree, depth)) = open.pop() {
            match *tree {
                [Part::Leaf(_)] => {}
                [Part::Split { plane, above }, ..]
                    if plane.axis < 3 && (2..tree.len()).contains(&above) && depth < MAX_DEPTH =>
                {
                    open.extend([(&tree[1..above], depth + 1), (&tree[above..], depth + 1)]);
                }
                _ => return Err("the layout is not a k-d tree"),
            }
        }
        Ok(Self(parts))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Part {
    Leaf(ServerId),
    /// The subtree below the plane follows this node, and the one above starts `above` places on.
    #[serde(rename = "Cut")]
    Split {
        plane: Plane,
        above: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plane {
    pub axis: usize,
    pub at: f32,
    /// Whether a server asked for this border, so that it never shifts.
    pub is_pinned: bool,
}

/// The top node of a [`Layout`].
pub(crate) enum Root {
    Leaf(ServerId),
    /// A plane, with the layouts below and above it.
    Split(Plane, [Layout; 2]),
}

impl Layout {
    pub fn whole(server: ServerId) -> Self {
        Self(vec![Part::Leaf(server)])
    }

    /// Puts two layouts on either side of a plane. Two leaves of the same server merge.
    pub fn join(plane: Plane, below: Self, above: Self) -> Self {
        if matches!(below.0[..], [Part::Leaf(_)]) && below == above {
            return below;
        }
        Self(
            [&[Part::Split { plane, above: 1 + below.0.len() }], &below.0[..], &above.0[..]]
                .concat(),
        )
    }

    pub fn root(&self) -> Root {
        match self.0[0] {
            Part::Leaf(server) => Root::Leaf(server),
            Part::Split { plane, above } => {
                Root::Split(plane, [Self(self.0[1..above].into()), Self(self.0[above..].into())])
            }
        }
    }

    pub fn owner(&self, point: Vec3) -> ServerId {
        let mut index = 0;
        loop {
            match self.0[index] {
                Part::Leaf(server) => return server,
                Part::Split { plane, above } => {
                    index += if point[plane.axis] < plane.at { 1 } else { above }
                }
            }
        }
    }

    pub fn regions(&self) -> Vec<(ServerId, Region)> {
        let mut regions = Vec::new();
        self.replace(Region::EVERYWHERE, &mut |server, region| {
            regions.push((server, region));
            Self::whole(server)
        });
        regions
    }

    /// Puts another layout in the place of each region.
    pub fn replace(&self, within: Region, new: &mut impl FnMut(ServerId, Region) -> Self) -> Self {
        match self.root() {
            Root::Leaf(server) => new(server, within),
            Root::Split(plane, [below, above]) => {
                let [low, high] = within.split(plane.axis, plane.at);
                Self::join(plane, below.replace(low, new), above.replace(high, new))
            }
        }
    }

    pub fn reassign(&mut self, from: ServerId, to: ServerId) {
        *self = self.replace(Region::EVERYWHERE, &mut |owner, _| {
            Self::whole(if owner == from { to } else { owner })
        });
    }

    /// Gives `server` just this box, from whoever has it.
    pub fn carve(&mut self, wanted: Region, server: ServerId) {
        *self = self.replace(Region::EVERYWHERE, &mut |owner, region| {
            if region.overlap(wanted).is_empty() {
                return Self::whole(owner);
            }
            let mut layout = Self::whole(server);
            for axis in 0..3 {
                let plane = |at| Plane { axis, at, is_pinned: true };
                if wanted.low[axis] > region.low[axis] {
                    layout = Self::join(plane(wanted.low[axis]), Self::whole(owner), layout);
                }
                if wanted.high[axis] < region.high[axis] {
                    layout = Self::join(plane(wanted.high[axis]), layout, Self::whole(owner));
                }
            }
            layout
        });
    }

    /// The other servers, in the order of how near they are to `server` in the tree.
    pub fn nearest_to(&self, server: ServerId) -> Vec<ServerId> {
        let Root::Split(_, mut sides) = self.root() else { return Vec::new() };
        let owners =
            |side: &Self| Vec::from_iter(side.regions().into_iter().map(|(owner, _)| owner));
        sides.sort_by_key(|side| !owners(side).contains(&server));
        let [near, far] = &sides;
        let mut nearest = [near.nearest_to(server), owners(far), owners(near)].concat();
        nearest.retain(|other| *other != server);
        nearest
    }
}
