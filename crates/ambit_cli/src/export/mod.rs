//! A world as JSON Lines, which `docs/cli.md` describes. Every later release must import it.

mod from_json;
mod reading;
#[cfg(test)]
mod tests;
mod to_json;
mod writing;

pub use self::{reading::read, to_json::misfit, writing::write};

/// The number in an export's first line.
const FORMAT: u64 = 1;
/// serde_json reads no more than 128 levels.
const MAX_DEPTH: usize = 100;
