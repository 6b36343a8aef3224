//! What a viewer reports of its replicas.

use crate::{
    NetId,
    masters::Row,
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

/// One entity in a viewer's view, as of the last round.
#[derive(Clone, Copy, Debug)]
pub struct InView {
    /// The entity.
    pub id: NetId,
    /// The top of its hierarchy.
    pub root: Row,
    /// The zone that decides which of its components the viewer may see.
    pub zone: u8,
    /// Whether the viewer controls it or an ancestor.
    pub controls: bool,
    /// The last state packet that had a record of it.
    pub last_packet: u64,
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
