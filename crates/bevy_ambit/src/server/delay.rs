//! Keeps one connection's messages back until the cut that they tell of is stored.

use std::collections::VecDeque;

use crate::transport::{MAX_BACKLOG_BYTES, Outbox};

/// Past this, unreliable messages are dropped and not kept.
const MAX_UNRELIABLE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Delay {
    /// With the cut that each waits for, which only grows.
    held: VecDeque<(u64, Outbox)>,
    held_bytes: usize,
    /// What may go.
    pub ready: Outbox,
}

impl Delay {
    /// Takes a frame's messages, which need the cut `needs`, and frees those that need no more than `stored`.
    pub fn pass(&mut self, fresh: &mut Outbox, needs: u64, stored: u64) {
        if self.held_bytes > MAX_UNRELIABLE_BYTES {
            fresh.drain_unreliable(|_| {});
        }
        if !fresh.is_empty() {
            self.held_bytes += fresh.size();
            match self.held.back_mut().filter(|(cut, _)| *cut >= needs) {
                Some((_, last)) => last.append(std::mem::take(fresh)),
                None => self.held.push_back((needs, std::mem::take(fresh))),
            }
        }
        while let Some((_, free)) = self.held.pop_front_if(|(cut, _)| *cut <= stored) {
            self.held_bytes -= free.size();
            self.ready.append(free);
        }
    }

    pub fn is_over(&self) -> bool {
        self.held.is_empty()
    }

    pub fn is_overfull(&self) -> bool {
        self.held_bytes + self.ready.size() > MAX_BACKLOG_BYTES
    }
}
