//! Which server has which part of space: a tree of cuts, so that there are never gaps or overlaps.

use bevy::prelude::*;
use bevy_ambit::border::ServerId;
use serde::{Deserialize, Serialize};

use crate::Region;

/// A list, root first, so that its depth is no concern of the codec's.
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
                [Part::Cut { plane, above }, ..]
                    if plane.axis < 3 && (2..tree.len()).contains(&above) && depth < MAX_DEPTH =>
                {
                    open.extend([(&tree[1..above], depth + 1), (&tree[above..], depth + 1)]);
                }
                _ => return Err("the layout is not a tree of cuts"),
            }
        }
        Ok(Self(parts))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Part {
    Leaf(ServerId),
    /// The part below follows it, and the one above starts `above` places on.
    Cut {
        plane: Plane,
        above: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plane {
    pub axis: usize,
    pub at: f32,
    /// It was laid out by hand.
    pub is_pinned: bool,
}

impl Layout {
    pub fn whole(server: ServerId) -> Self {
        Self(vec![Part::Leaf(server)])
    }

    /// Two parts of one server's become one.
    pub fn join(plane: Plane, below: Self, above: Self) -> Self {
        if matches!(below.0[..], [Part::Leaf(_)]) && below == above {
            return below;
        }
        Self(
            [&[Part::Cut { plane, above: 1 + below.0.len() }], &below.0[..], &above.0[..]].concat(),
        )
    }

    /// The first cut with what is below and above it, or else the one server.
    pub fn top(&self) -> Result<(Plane, [Self; 2]), ServerId> {
        match self.0[0] {
            Part::Leaf(server) => Err(server),
            Part::Cut { plane, above } => {
                Ok((plane, [Self(self.0[1..above].into()), Self(self.0[above..].into())]))
            }
        }
    }

    pub fn owner(&self, point: Vec3) -> ServerId {
        let mut index = 0;
        loop {
            match self.0[index] {
                Part::Leaf(server) => return server,
                Part::Cut { plane, above } => {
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
        match self.top() {
            Err(server) => new(server, within),
            Ok((plane, [below, above])) => {
                let [low, high] = within.cut(plane.axis, plane.at);
                Self::join(plane, below.replace(low, new), above.replace(high, new))
            }
        }
    }

    pub fn reassign(&mut self, from: ServerId, to: ServerId) {
        *self = self.replace(Region::EVERYWHERE, &mut |it, _| {
            Self::whole(if it == from { to } else { it })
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

    /// The servers in the order of how near they are to `server` in the tree, without that one.
    pub fn kin(&self, server: ServerId) -> Vec<ServerId> {
        let Ok((_, mut sides)) = self.top() else { return Vec::new() };
        let servers = |side: &Self| Vec::from_iter(side.regions().into_iter().map(|(it, _)| it));
        sides.sort_by_key(|side| !servers(side).contains(&server));
        let mut kin = [sides[0].kin(server), servers(&sides[1]), servers(&sides[0])].concat();
        kin.retain(|it| *it != server);
        kin
    }
}
