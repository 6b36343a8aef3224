//! The faults that last for some frames.

use std::time::Duration;

use bevy_ambit::LinkConditions;

use crate::plan::{Event, StoreFault};

/// A slow store works in one frame of this many.
const SLOW_STORE_PERIOD: u32 = 5;

/// Each fault in force, with its last frame. Of two of a kind, the later counts.
#[derive(Default)]
pub struct Faults(Vec<(Event, u32)>);

impl Faults {
    pub fn add(&mut self, fault: Event, last_frame: u32) {
        self.0.push((fault, last_frame));
    }

    pub fn expire(&mut self, frame: u32) {
        self.0.retain(|(_, last_frame)| frame <= *last_frame);
    }

    fn latest<T>(&self, select: impl Fn(Event) -> Option<T>) -> Option<T> {
        self.0.iter().rev().find_map(|(fault, _)| select(*fault))
    }

    pub fn link(&self, of: u8) -> LinkConditions {
        let conditions = self.latest(|fault| match fault {
            Event::Link { player, loss, delay, .. } if player == of => {
                Some(conditions(loss, delay))
            }
            _ => None,
        });
        conditions.unwrap_or_default()
    }

    pub fn bus(&self) -> LinkConditions {
        let conditions = self.latest(|fault| match fault {
            Event::Bus { loss, delay, .. } => Some(conditions(loss, delay)),
            _ => None,
        });
        conditions.unwrap_or_default()
    }

    pub fn is_partitioned(&self, server: u8) -> bool {
        let side = self.latest(|fault| match fault {
            Event::Partition { servers, .. } => Some(servers),
            _ => None,
        });
        side.is_some_and(|side| has(side, server))
    }

    pub fn is_frozen(&self, server: u8) -> bool {
        let freezes =
            |fault| matches!(fault, Event::Freeze { servers, .. } if has(servers, server));
        self.0.iter().any(|(fault, _)| freezes(*fault))
    }

    pub fn store(&self, server: u8) -> Option<StoreFault> {
        self.latest(|fault| match fault {
            Event::Store { fault, servers, .. } if has(servers, server) => Some(fault),
            _ => None,
        })
    }

    pub fn is_store_stalled(&self, server: u8, frame: u32) -> bool {
        match self.store(server) {
            Some(StoreFault::Down) => true,
            Some(StoreFault::Slow) => !frame.is_multiple_of(SLOW_STORE_PERIOD),
            Some(StoreFault::Late) | None => false,
        }
    }
}

fn has(servers: u16, server: u8) -> bool {
    servers >> server & 1 == 1
}

/// The jitter reorders packets.
fn conditions(loss: u8, delay: u16) -> LinkConditions {
    let delay = Duration::from_millis(delay.into());
    LinkConditions::default()
        .with_loss(f32::from(loss.min(100)) / 100.0)
        .with_round_trip(delay)
        .with_jitter(delay)
        .with_duplication(0.1)
}
