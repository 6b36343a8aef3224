//! What a viewer reports of its replicas.

use crate::{
    NetId,
    motion::Segment,
    zones::{Bounds, Staleness},
};

/// Whether a viewer has an entity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// It was not in view in the last round.
    Absent,
    /// It is in view, and the viewer has yet to acknowledge that.
    Entering,
    /// The viewer has a replica.
    Present,
}

/// How one replica stands against its bounds.
#[derive(Clone, Copy, Debug)]
pub struct PairStatus {
    /// The entity.
    pub id: NetId,
    /// The bounds that applied in the last round.
    pub bounds: Bounds,
    /// The index of the innermost zone that held it then.
    pub zone: usize,
    /// How far behind the master the viewer's last update is.
    pub staleness: Staleness,
    /// The segment in the viewer's last update.
    pub sent_segment: Option<Segment>,
}
