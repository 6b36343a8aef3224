//! Takes the entities that no viewer could see out of the trees, and puts them back.

use glam::Vec3;

use super::{Body, Index, Partition};
use crate::masters::{
    coverage::{Coverage, ViewBox},
    forest::spread,
};

impl Index {
    pub fn movers(&self) -> usize {
        self.active.len() + self.unseen_count
    }

    pub fn any_unseen(&self) -> bool {
        self.unseen_count > 0
    }

    pub fn set_views(&mut self, views: Option<&[ViewBox]>, look_ahead: f32) {
        self.look_ahead = look_ahead;
        self.coverage = match views {
            Some(views) => {
                let points = self.bodies.iter().filter(|body| body.partition != Partition::Absent);
                let axes = self.widest_axes.get_or_insert_with(|| {
                    let (_, [widest, next, _]) = spread(points.map(|body| body.position));
                    [widest, next]
                });
                Coverage::new(views, *axes)
            }
            None => Coverage::default(),
        };
        for key in 0..if self.any_unseen() { self.bodies.len() } else { 0 } {
            let body = &self.bodies[key];
            if body.partition == Partition::Unseen
                && (self.coverage.covers(body.layer, body.position) || !self.fits_margin(body))
            {
                self.mark_dirty(key as u32);
            }
        }
    }

    #[inline]
    fn fits_margin(&self, body: &Body) -> bool {
        body.influence.aura + body.influence.top_speed * self.look_ahead <= self.coverage.margin()
    }

    pub fn reveal(&mut self, key: u32) {
        if self.get(key).is_some_and(|body| body.partition == Partition::Unseen) {
            self.mark_dirty(key);
        }
    }

    pub fn take_revealed(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.revealed)
    }

    /// It asks for more distance than revealing does, so that an entity at the edge does not go to and fro.
    pub fn is_far_from_views(&self, key: u32) -> bool {
        self.get(key).is_some_and(|body| {
            !self.coverage.covers(body.layer, body.position)
                && self.fits_margin(body)
                && !self.coverage.is_near(body.layer, body.position)
        })
    }

    pub fn hide(&mut self, keys: impl Iterator<Item = u32>) {
        for key in keys {
            let partition =
                std::mem::replace(&mut self.bodies[key as usize].partition, Partition::Unseen);
            self.resting_dead += usize::from(partition == Partition::Resting);
            self.unseen_count += usize::from(partition != Partition::Unseen);
            self.tracks[key as usize].in_active = false;
        }
        self.active.retain(|key| self.tracks[*key as usize].in_active);
    }

    #[inline]
    pub fn shift_unseen(&mut self, key: u32, position: Vec3) -> bool {
        let body = &mut self.bodies[key as usize];
        let stays =
            body.partition == Partition::Unseen && !self.coverage.covers(body.layer, position);
        if stays {
            body.position = position;
        } else if body.partition != Partition::Absent {
            self.shift(key, position);
        }
        stays
    }

    /// Visits the unseen entities of a layer, unless none can be within `radius` of `centre`.
    pub fn visit_unseen(
        &self,
        layer: u32,
        centre: Vec3,
        radius: f32,
        mut visit: impl FnMut(u32, &Body),
    ) {
        if self.any_unseen() && !self.coverage.covers_all(layer, centre, radius) {
            for (key, body) in (0..).zip(&self.bodies) {
                if body.partition == Partition::Unseen && body.layer == layer {
                    visit(key, body);
                }
            }
        }
    }
}
