//! Runs a simulation's server again, by itself.

use std::time::{Duration, Instant};

use bevy::{prelude::*, time::TimeUpdateStrategy};

use crate::network::{Arrival, mailbox};

/// How long one of the server's frames was, and what arrived for it.
pub(crate) type Frame = (Duration, Vec<(u64, Arrival)>);

/// A new server that is given the packets that a [`Simulation`](crate::Simulation)'s was.
///
/// Time a server here, and not in the simulation, whose clients evict it from the processor's caches
/// between its frames. Changes that a test made to the server's world are not replayed.
pub struct Replay {
    pub(crate) server: App,
    pub(crate) frames: std::vec::IntoIter<Frame>,
}

impl Replay {
    /// Runs the next frame, if there is one, and returns the real time that it took.
    pub fn step(&mut self) -> Option<Duration> {
        let (length, incoming) = self.frames.next()?;
        *mailbox(&mut self.server) = default();
        mailbox(&mut self.server).incoming = incoming;
        self.server.insert_resource(TimeUpdateStrategy::ManualDuration(length));
        let started = Instant::now();
        self.server.update();
        Some(started.elapsed())
    }

    /// The server's world.
    pub fn server(&mut self) -> &mut World {
        self.server.world_mut()
    }
}
