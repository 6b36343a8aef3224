//! Motion as quantised straight segments, which both sides extrapolate to the same bits.

mod inference;
mod jumps;
mod rate;
mod segment;

pub use self::{
    inference::Inference,
    jumps::{JumpDetector, Jumps, Step},
    rate::Rate,
    segment::{MAX_COORDINATE, Segment, in_range},
};
