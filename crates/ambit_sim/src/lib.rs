//! A simulator that plays seeded games on seeded deployments, with seeded faults.
//!
//! A seed generates a [`Plan`]. [`run`] plays it on real `App`s in virtual time, heals every fault,
//! and compares the worlds with the game's own ledger. [`shrink`] cuts a failing plan down to a few
//! steps, whose text can be pasted into a test.
//!
//! ```
//! let plan = "
//!     deployment cluster 2
//!     players 2
//!     player 0 give to=1 level=exact
//!     kill server=1
//! ";
//! let report = ambit_sim::run(&plan.parse().unwrap());
//! assert_eq!(report.failure, None);
//! ```

mod failure;
mod game;
mod ledger;
mod oracle;
mod plan;
mod runner;
mod shrink;
#[cfg(test)]
mod tests;
mod watchdog;

pub use self::{
    failure::Failure,
    plan::{Deployment, Plan, Switch},
    runner::{Report, run},
    shrink::shrink,
};
