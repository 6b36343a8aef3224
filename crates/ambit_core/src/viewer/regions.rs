//! Finds the viewers that may see a despawn, whether or not they hold its master.

use std::ops::ControlFlow;

use glam::Vec3;
use rstar::{
    AABB, RTree,
    primitives::{GeomWithData, Rectangle},
};

use super::{Viewer, round::Round};
use crate::{
    ViewerId,
    masters::{DespawnVisibility, Influence, Place, Row},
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
            owners.extend(viewer.watch_list.owned.iter().map(|owned| (owned.row, id)));
            regions.extend(viewer.watch_list.viewpoints.iter().map(|viewpoint| {
                let (low, high) = corners(
                    viewpoint.centre(),
                    round.half_extent(&viewpoint.zones, viewpoint.top_speed),
                );
                Region::new(Rectangle::from_corners(low, high), id)
            }));
        }
        owners.sort_unstable();
        Self { round, tree: RTree::bulk_load(regions), owners, everyone }
    }

    /// Adds to `found` every viewer that sees such a despawn from where it was looking, and maybe others.
    pub fn find_for_despawn(&self, visibility: &DespawnVisibility, found: &mut Vec<ViewerId>) {
        let DespawnVisibility { root, place, profile, owners, .. } = visibility;
        match (place, &profile.visible_to) {
            (None, _) => {}
            (Some(Place::At(position)), _) => {
                let influence = Influence {
                    aura: profile.aura,
                    top_speed: profile.top_speed,
                    speed_bound: 0.0,
                };
                self.touching(self.box_around(*position, influence), found);
                self.owners_of(*root, found);
            }
            (Some(_), Some(listed)) => found.extend(listed),
            (Some(_), None) => found.extend(&self.everyone),
        }
        found.extend(owners);
    }

    fn box_around(&self, position: Vec3, influence: Influence) -> AABB<[f32; 3]> {
        let reach = influence.aura + self.round.lead(influence.top_speed) * self.round.stretch();
        let (low, high) = corners(position, Vec3::splat(reach));
        AABB::from_corners(low, high)
    }

    fn touching(&self, area: AABB<[f32; 3]>, found: &mut Vec<ViewerId>) {
        _ = self.tree.locate_in_envelope_intersecting_int(area, |region| {
            found.push(region.data);
            ControlFlow::<()>::Continue(())
        });
    }

    fn owners_of(&self, root: Row, found: &mut Vec<ViewerId>) {
        let owners = &self.owners[self.owners.partition_point(|owner| owner.0 < root)..];
        found.extend(owners.iter().take_while(|owner| owner.0 == root).map(|owner| owner.1));
    }
}
