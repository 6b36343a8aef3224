//! The time that tokens are dated by.

use std::time::Duration;

// These are the standard library's, except in a browser, where those panic.
use web_time::{Instant, SystemTime};

use super::virtual_network::VirtualNetwork;

/// The system's wall clock, since the Unix epoch. It can step either way.
pub(super) fn system_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A server's wall clock. In a test whose frames outrun real time, it runs ahead by as much.
pub(super) struct WallClock {
    started: Instant,
    /// The length of the frames since then. `None` until the first, which began earlier.
    frames: Option<Duration>,
}

impl WallClock {
    pub fn new() -> Self {
        Self { started: Instant::now(), frames: None }
    }

    pub fn advance(&mut self, step: Duration) {
        self.frames = Some(self.frames.map_or(Duration::ZERO, |frames| frames + step));
    }

    pub fn now(&self, network: Option<&VirtualNetwork>) -> Duration {
        if let Some(network) = network {
            return network.wall_time();
        }
        system_time() + self.frames.unwrap_or_default().saturating_sub(self.started.elapsed())
    }
}
