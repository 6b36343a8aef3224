//! Real servers and clients on loopback, stepped together in virtual time.

mod actions;
mod borders;
mod borrowing;
mod failures;
mod game;
mod ghosts;
mod handoffs;
mod interplay;
mod last_words;
mod layouts;
mod ordinary_games;
mod parents;
mod random;
mod realm;
#[cfg(feature = "services")]
mod services;
mod shapes;
mod time;
mod worlds;

use std::time::Duration;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
