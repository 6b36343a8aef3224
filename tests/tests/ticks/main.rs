//! Tests of ticks through real apps, a module for each topic.

mod game;
mod hierarchies;
mod input;
mod interpolation;
mod lifetimes;
mod rewinding;
mod rollback;
mod sessions;
mod timelines;
