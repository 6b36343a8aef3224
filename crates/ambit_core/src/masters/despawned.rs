//! Masters that have just been despawned, kept until their viewers have taken their final values.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    master::Master,
    place::{InterestProfile, Place, Row},
};
use crate::ViewerId;

/// What decides who sees a master's despawn, as things stood at that moment.
#[derive(Clone, Debug)]
pub struct DespawnVisibility {
    /// The top of its hierarchy, which may be the master itself.
    pub root: Row,
    /// How far below the root it is.
    pub depth: u8,
    /// Where the root is. `None` if nobody may see it.
    pub place: Option<Place>,
    /// The root's, except that `visible_to` allows for the whole lineage and for the game's vetoes.
    pub profile: InterestProfile,
    /// The viewers that control it or an ancestor, or hold a grant of one, and so see it anywhere.
    pub owners: SmallVec<[ViewerId; 2]>,
    /// The viewer that may see the components that only a controller may.
    pub controller: Option<ViewerId>,
}

/// A master that has been despawned.
pub struct Despawned {
    /// Who sees that.
    pub visibility: DespawnVisibility,
    /// Whether no round had placed it.
    pub was_new: bool,
    pub(crate) row: Row,
    pub(crate) master: Master,
    /// The number of rounds before the despawn.
    pub(super) round: u64,
    pub(super) at: Duration,
}
