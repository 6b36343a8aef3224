//! Ends the process if a run hangs, and says which it was.

use std::{
    io::Write,
    sync::mpsc::{RecvTimeoutError, Sender, channel},
    thread,
    time::Duration,
};

use crate::Plan;

/// A frame takes milliseconds, so this is a hang even on a machine that is very busy.
const PATIENCE: Duration = Duration::from_secs(30);
const EXIT_CODE: i32 = 3;

/// Watches until it is dropped.
pub struct Watchdog(Sender<()>);

impl Watchdog {
    pub fn start(plan: &Plan) -> Self {
        let (sender, signs) = channel();
        let plan = plan.clone();
        thread::spawn(move || {
            loop {
                match signs.recv_timeout(PATIENCE) {
                    Ok(()) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                    Err(RecvTimeoutError::Timeout) => break,
                }
            }
            // A thread cannot be stopped. `eprintln` would be captured in a test, and never shown.
            _ = writeln!(std::io::stderr(), "seed {}: hang, in this plan:\n{plan}", plan.seed);
            std::process::exit(EXIT_CODE);
        });
        Self(sender)
    }

    /// Says that the run is still going.
    pub fn reset(&self) {
        _ = self.0.send(());
    }
}
