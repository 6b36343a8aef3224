//! Tests a game with real server and client `App`s in virtual time, on seeded faulty links.
//!
//! A [`Simulation`] needs no socket and never sleeps. Its [`Checker`] compares every client's
//! replicas with the masters in each frame, and fails the test if a zone's bounds are broken.
//!
//! ```
//! use std::time::Duration;
//!
//! use bevy::prelude::*;
//! use bevy_ambit::prelude::*;
//! use bevy_ambit_testing::Simulation;
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
//! struct Score(u32);
//!
//! let mut sim = Simulation::new(7, |app| {
//!     app.replicate::<Score>();
//! });
//! sim.watch::<Score>();
//! let player = sim.join(LinkConditions::default().with_loss(0.3));
//!
//! let master = sim.server().spawn((Replicated, Score(0))).id();
//! for score in 1..=100 {
//!     sim.server().entity_mut(master).insert(Score(score));
//!     sim.step();
//! }
//! sim.run_for(Duration::from_secs(1));
//!
//! sim.assert_converges();
//! assert_eq!(sim.seen::<Score>(player, master), Some(&Score(100)));
//! ```

mod app;
mod checker;
mod client;
mod network;
mod replay;
mod simulation;

pub use self::{
    app::headless_app,
    checker::{Checker, Violation, Watch},
    replay::Replay,
    simulation::{Player, Simulation},
};
