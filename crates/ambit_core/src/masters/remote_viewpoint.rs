//! Which masters another server's pivots may see.

use glam::Vec3;
use serde::{Deserialize, Serialize};

use super::{
    Masters,
    forest::Influence,
    index::Subset,
    place::{MAX_DEPTH, Row, Scope},
};
use crate::{
    NetId,
    zones::{ZoneAxes, ZoneShape, Zones},
};

/// All that a pivot on another server can see, without its zones' bounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RemoteViewpoint {
    centre: [f32; 3],
    layer: u32,
    radius: f32,
    shape: ZoneShape,
    axes: ZoneAxes,
}

impl RemoteViewpoint {
    /// For a pivot whose outermost radius is multiplied by `stretch`, and then has `lead` added.
    pub fn new(centre: Vec3, layer: u32, zones: &Zones, stretch: f32, lead: f32) -> Self {
        let radius = zones.outer_radius() * stretch + lead;
        Self { centre: centre.into(), layer, radius, shape: zones.shape, axes: zones.axes }
    }

    /// Where the pivot is.
    pub fn centre(&self) -> Vec3 {
        self.centre.into()
    }

    /// The same, from another place.
    pub fn at(self, centre: Vec3) -> Self {
        Self { centre: centre.into(), ..self }
    }

    /// The layer that it sees.
    pub fn layer(&self) -> u32 {
        self.layer
    }

    /// How far beyond its view the box between these corners is. Zero or less if it sees some of it.
    pub fn gap(&self, low: Vec3, high: Vec3) -> f32 {
        let nearest = self.centre().max(low).min(high);
        self.shape.distance(self.axes, nearest - self.centre()) - self.radius
    }
}

impl Masters {
    /// Gives `found` each root that a viewpoint may see within `look_ahead` seconds, maybe more than once.
    /// With it goes whether it is only in the margin by which `stretch` widens the radius.
    pub fn seen_from(
        &self,
        viewpoints: impl Iterator<Item = RemoteViewpoint>,
        look_ahead: f32,
        stretch: f32,
        mut found: impl FnMut(Row, bool),
    ) {
        let mut scopes = vec![Scope::All];
        for viewpoint in viewpoints {
            let RemoteViewpoint { layer, radius, shape, axes, .. } = viewpoint;
            let extra = |influence: Influence| influence.aura + influence.top_speed * look_ahead;
            let half_extent =
                |_, influence| Some(axes.half_extent(radius * stretch + extra(influence)));
            self.index.visit(Subset::All, layer, viewpoint.centre(), half_extent, |key, body| {
                let distance = shape.distance(axes, body.position - viewpoint.centre())
                    - extra(body.influence);
                if distance <= radius * stretch {
                    found(Row(key), distance > radius);
                }
            });
            if !scopes.contains(&Scope::Layer(layer)) {
                scopes.push(Scope::Layer(layer));
            }
        }
        for row in scopes.into_iter().flat_map(|scope| self.placeless(scope)) {
            found(row, false);
        }
    }

    /// The masters with no position or layer that only some viewers may see, maybe more than once.
    pub fn private(&self) -> impl Iterator<Item = Row> {
        self.placeless
            .iter()
            .filter(|(scope, _)| matches!(scope, Scope::Viewer(_)))
            .map(|(_, row)| *row)
    }

    /// Those of them that this viewer may see.
    pub fn private_to(&self, viewer: crate::ViewerId) -> impl Iterator<Item = Row> {
        self.placeless(Scope::Viewer(viewer))
    }

    /// Every master with no position, maybe more than once.
    pub fn all_placeless(&self) -> impl Iterator<Item = Row> {
        self.placeless.iter().map(|(_, row)| *row)
    }

    /// The id of the master in a row.
    pub fn id(&self, row: Row) -> Option<NetId> {
        self.get(row).map(|master| master.id)
    }

    /// Adds the ids of a master and of its descendants, parents first.
    pub fn list_hierarchy(&self, root: Row, ids: &mut Vec<NetId>) {
        let mut open = smallvec::SmallVec::<[_; 8]>::from_elem((root, 0), 1);
        while let Some((row, depth)) = open.pop() {
            let Some(master) = self.get(row).filter(|_| depth < MAX_DEPTH) else { continue };
            ids.push(master.id);
            open.extend(master.children.iter().rev().map(|child| (*child, depth + 1)));
        }
    }
}
