//! Motion as quantised straight segments, which both sides extrapolate to the same bits.

mod compact;
mod inference;
mod jumps;
mod rate;
mod segment;

pub(crate) use self::compact::CompactSegment;
pub use self::{
    inference::Inference,
    jumps::{JumpDetector, Jumps, Step, StepKind},
    rate::Rate,
    segment::{MAX_COORDINATE, Segment, in_range},
};
