//! The relevant set of a change: the viewers that may hold its master (Edara, section 3.1).

use glam::Vec3;
use rstar::{
    AABB, RTree,
    primitives::{GeomWithData, Rectangle},
};

use super::{Round, Viewer};
use crate::{
    ViewerId,
    masters::{Exposure, Masters, Place, Row, Spread, Whereabouts},
    motion::MAX_COORDINATE,
};

type Region = GeomWithData<Rectangle<[f32; 3]>, ViewerId>;

fn corners(centre: Vec3, half: Vec3) -> ([f32; 3], [f32; 3]) {
    // Infinite zones would give the tree areas that it cannot compare.
    let half = (half * 1.0001 + centre.abs() * 1e-6).min(Vec3::splat(2.0 * MAX_COORDINATE));
    ((centre - half).to_array(), (centre + half).to_array())
}

/// Where every viewer was looking in one round.
pub struct Regions {
    round: Round,
    tree: RTree<Region>,
    /// Sorted.
    owners: Vec<(Row, ViewerId)>,
    everyone: Vec<ViewerId>,
}

impl Regions {
    /// Indexes the viewers as `round`, which must be the last, left them.
    pub fn new(
        round: Round,
        viewers: impl Iterator<Item = impl std::ops::Deref<Target = Viewer>>,
    ) -> Self {
        let (mut regions, mut owners, mut everyone) = (Vec::new(), Vec::new(), Vec::new());
        for viewer in viewers {
            let id = viewer.replicas.viewer;
            everyone.push(id);
            owners.extend(viewer.watch.own.iter().map(|own| (own.row, id)));
            regions.extend(viewer.watch.eyes.iter().map(|eye| {
                let reach =
                    (eye.zones.outer_radius() + round.lead(eye.top_speed)) * round.stretch();
                let (low, high) = corners(eye.pace.at, eye.zones.half_extent(reach));
                Region::new(Rectangle::from_corners(low, high), id)
            }));
        }
        owners.sort_unstable();
        Self { round, tree: RTree::bulk_load(regions), owners, everyone }
    }

    /// How many viewers there are.
    pub fn viewers(&self) -> usize {
        self.everyone.len()
    }

    /// Adds to `found` every viewer that the round left with this master, and maybe others.
    pub fn find(&self, masters: &Masters, row: Row, found: &mut Vec<ViewerId>) {
        match masters.whereabouts(row) {
            Whereabouts::Unborn => {}
            Whereabouts::Unknown => found.extend(&self.everyone),
            Whereabouts::At { root, position, spread } => self.near(root, position, spread, found),
        }
    }

    /// Adds to `found` every viewer that sees such a despawn from where it was looking, and maybe others.
    pub fn find_exposed(&self, exposure: &Exposure, found: &mut Vec<ViewerId>) {
        let Exposure { root, place, traits, owners, .. } = exposure;
        match (place, &traits.visible_to) {
            (None, _) => {}
            (Some(Place::At(position)), _) => {
                let spread = Spread { aura: traits.aura, top_speed: traits.top_speed, pace: 0.0 };
                self.near(*root, *position, spread, found);
            }
            (Some(_), Some(listed)) => found.extend(listed),
            (Some(_), None) => found.extend(&self.everyone),
        }
        found.extend(owners);
    }

    fn near(&self, root: Row, position: Vec3, spread: Spread, found: &mut Vec<ViewerId>) {
        let reach = spread.aura + self.round.lead(spread.top_speed) * self.round.stretch();
        let (low, high) = corners(position, Vec3::splat(reach));
        let near = self.tree.locate_in_envelope_intersecting(AABB::from_corners(low, high));
        found.extend(near.map(|region| region.data));
        let owners = &self.owners[self.owners.partition_point(|owner| owner.0 < root)..];
        found.extend(owners.iter().take_while(|owner| owner.0 == root).map(|owner| owner.1));
    }
}
