//! An [`Interest`] that is kept for a viewer that has its round later.

use std::sync::Arc;

use glam::Vec3;
use smallvec::SmallVec;

use super::interest::{Interest, OwnedMaster, Viewpoint};
use crate::zones::Zones;

struct SavedViewpoint {
    centre: Vec3,
    layer: u32,
    zones: Arc<Zones>,
    top_speed: f32,
}

/// An [`Interest`] that borrows nothing.
pub struct SavedInterest {
    viewpoints: SmallVec<[SavedViewpoint; 1]>,
    owned: SmallVec<[OwnedMaster; 2]>,
}

impl SavedInterest {
    /// # Panics
    ///
    /// If the interest has a visibility check, which cannot be saved.
    pub fn of(interest: &Interest) -> Self {
        assert!(interest.allows.is_none(), "a round with vetoes runs all its viewers at once");
        let save = |&Viewpoint { centre, layer, zones, top_speed }: &Viewpoint| SavedViewpoint {
            centre,
            layer,
            zones: zones.clone(),
            top_speed,
        };
        Self {
            viewpoints: interest.viewpoints.iter().map(save).collect(),
            owned: interest.owned.into(),
        }
    }

    /// Gives `look` the interest as it was.
    pub fn with(&self, look: impl FnOnce(&Interest)) {
        let viewpoints = self.viewpoints.iter().map(|saved| Viewpoint {
            centre: saved.centre,
            layer: saved.layer,
            zones: &saved.zones,
            top_speed: saved.top_speed,
        });
        let viewpoints = SmallVec::<[_; 2]>::from_iter(viewpoints);
        look(&Interest { viewpoints: &viewpoints, owned: &self.owned, allows: None });
    }
}
