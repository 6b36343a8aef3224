//! Real servers and clients on loopback, stepped together in virtual time.

mod actions;
mod borders;
mod contention;
mod despawns;
mod diagnostics;
mod failures;
mod final_values;
mod game;
mod handoffs;
mod harness;
mod interplay;
mod layouts;
mod ordinary_games;
mod parents;
mod physics;
mod random;
#[cfg(feature = "services")]
mod services;
mod shapes;
mod ticks;
mod time;
mod web;
mod worlds;

use std::time::Duration;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
