//! The protocol of tick-based play: inputs go up, snapshots come down, and two clocks follow them.
//!
//! A client numbers its own ticks from zero, and sends the input for each number. The server takes one
//! number in each of its ticks, and each snapshot says which it took. So a client needs no clock in
//! common with the server before it starts, and keeps its numbers when it goes to another server.

pub mod clocks;
mod delta;
pub mod input;
pub mod input_buffer;
pub mod input_history;
pub mod snapshot;
pub mod stream;

/// No tick or input has a larger number, so that sums and differences of them cannot overflow.
pub const MAX_TICK: u64 = 1 << 48;

/// A step this many times faster than the steps on both sides of it is a jump.
const JUMP_SPEEDUP: f32 = 8.0;

/// Whether a step at `speed` is a jump and not part of a movement, given the speeds before and after it.
pub fn is_jump(before: f32, speed: f32, after: f32) -> bool {
    speed > JUMP_SPEEDUP * before.max(after)
}
