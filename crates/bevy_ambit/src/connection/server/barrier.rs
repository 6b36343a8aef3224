//! The send barrier: keeps one connection's messages back until the checkpoint that they tell of is stored.

#[cfg(feature = "durability")]
use std::collections::VecDeque;

#[cfg(feature = "durability")]
use super::connection::Connection;
use crate::connection::channels::{MAX_BACKLOG_BYTES, Outbox};

/// Past this, unreliable messages are dropped and not kept.
#[cfg(feature = "durability")]
const MAX_UNRELIABLE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(crate) struct SendBarrier {
    /// With the checkpoint that each waits for, which only grows.
    #[cfg(feature = "durability")]
    held: VecDeque<(u64, Outbox)>,
    held_bytes: usize,
    /// What may go.
    pub ready: Outbox,
}

impl SendBarrier {
    /// Takes a frame's messages, which need the checkpoint `needs`, and frees those that need no more than `stored`.
    #[cfg(feature = "durability")]
    pub fn pass(&mut self, fresh: &mut Outbox, needs: u64, stored: u64) {
        if self.held_bytes > MAX_UNRELIABLE_BYTES {
            fresh.drain_unreliable(|_| {});
        }
        if !fresh.is_empty() {
            self.held_bytes += fresh.size();
            match self.held.back_mut().filter(|(checkpoint, _)| *checkpoint >= needs) {
                Some((_, last)) => last.append(std::mem::take(fresh)),
                None => self.held.push_back((needs, std::mem::take(fresh))),
            }
        }
        while let Some((_, free)) = self.held.pop_front_if(|(checkpoint, _)| *checkpoint <= stored)
        {
            self.held_bytes -= free.size();
            self.ready.append(free);
        }
    }

    #[cfg(feature = "durability")]
    pub fn is_over(&self) -> bool {
        self.held.is_empty()
    }

    pub fn is_overfull(&self) -> bool {
        self.held_bytes + self.ready.size() > MAX_BACKLOG_BYTES
    }
}

#[cfg(feature = "durability")]
impl Connection {
    /// Has what is in the outbox wait for the checkpoint `needs`, and lets go all that needs no later one than `stored`.
    pub fn pass_barrier(&mut self, needs: u64, stored: u64) {
        if needs > stored || self.barrier.is_some() {
            self.barrier.get_or_insert_default().pass(&mut self.outbox, needs, stored);
        }
        if let Some(barrier) = self.barrier.take_if(|barrier| barrier.is_over()) {
            self.outbox = barrier.ready;
        }
    }
}
