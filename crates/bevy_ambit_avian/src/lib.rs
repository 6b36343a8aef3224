//! Makes [avian](https://docs.rs/avian2d)'s bodies replicate, predict, interpolate and rewind with `bevy_ambit`.
//!
//! Enable the feature `2d` or `3d`, and add that module's `AmbitAvianPlugin` on both sides. `docs/physics.md` in the
//! repository takes a single-player game to a predicted one.

#![allow(clippy::duplicate_mod, reason = "the two dimensions share their source, as avian's do")]

#[cfg(feature = "2d")]
pub mod dim2;
#[cfg(feature = "3d")]
pub mod dim3;
#[cfg(test)]
mod tests;
